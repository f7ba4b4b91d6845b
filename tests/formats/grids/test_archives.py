"""Grids in archives, compressed files and folders, and the choice of one among several."""

import bz2
import gzip
import io
import json
import lzma
import re
import tarfile
import zipfile

import pytest
from reference import DATA

import gridmtd
from gridmtd.formats.grids import archives

TRIANGLE = (DATA / "grids" / "raw_q_with_comment.raw").read_bytes()
EVENING = TRIANGLE.replace(b"90.0", b"150.0")
CLUTTER = {
    "README.txt": b"notes",
    "plan.json": b'{"branch": 1}',
    "index.xml": b"<a/>",
    "._a.raw": b"\0",
}


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(files):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


def load_mw(case):
    return gridmtd.load(case).buses.load_mw.sum()


PACKED = {
    "day.raw.gz": gzip.compress(TRIANGLE),
    "day.RAW.BZ2": bz2.compress(TRIANGLE),
    "day.raw.xz": lzma.compress(TRIANGLE),
    "day.zip": zipped({"models/three.raw": TRIANGLE} | CLUTTER),
    "day.tar": tarred({"../three.raw": TRIANGLE} | CLUTTER),
    "day.tar.gz": gzip.compress(tarred({"three.raw": TRIANGLE})),
    "day.tgz": gzip.compress(tarred({"a.zip": zipped({"b.raw.gz": gzip.compress(TRIANGLE)})})),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_packed_grid_is_read_and_a_cut_one_is_refused(name, write):
    grid = gridmtd.load(write(PACKED[name], name))
    assert (grid.name, grid.buses.load_mw.sum(), grid.notices) == ("day", 90, ())
    with pytest.raises(gridmtd.InputError, match="damaged"):
        gridmtd.load(write(PACKED[name][:200], name))


@pytest.mark.parametrize("form", ["archive", "folder"])
def test_one_of_several_grids_is_chosen_by_name(form, write, tmp_path):
    files = {"0330.raw": TRIANGLE, "at_0330.raw": EVENING, "evening_1830.raw": EVENING}
    case = write(zipped(files), "a@b,c.zip")
    if form == "folder":
        with zipfile.ZipFile(case) as archive:
            archive.extractall(case := tmp_path / "day")
    with pytest.raises(gridmtd.InputError, match=r"3 grids: 0330\.raw, at_0330.*@0330\.raw"):
        gridmtd.load(case)
    words = ("0330.raw", "0330", "at_0330", "1830", "EVENING")
    assert [load_mw(f"{case}@{word}") for word in words] == [90, 90, 150, 150, 150]
    assert gridmtd.load(f"{case}@1830").name == "evening_1830"
    with pytest.raises(gridmtd.InputError, match="3 grids"):
        gridmtd.load(f"{case}@30")
    with pytest.raises(gridmtd.InputError, match=r"no grid file 'noon', only 0330\.raw"):
        gridmtd.load(f"{case}@noon")


def test_the_command_takes_a_choice_and_keeps_the_archive_safe(command, write):
    write(zipped({"a.raw": TRIANGLE, "b.raw": EVENING}), "day.zip")
    assert json.loads(command("info day.zip@b.raw --json").stdout)["load_mw"] == 150
    assert command("info day.zip").exit_code == 2
    assert command("info day.zip@b.raw --out day.zip").exit_code == 2
    assert load_mw("day.zip@a") == 90


def test_the_file_that_is_named_as_its_archive_is_read_with_a_notice(write):
    grid = gridmtd.load(write(zipped({"old.raw": TRIANGLE, "day.raw": EVENING}), "day.zip"))
    assert grid.buses.load_mw.sum() == 150
    assert grid.notices[0].startswith("day.raw is read, and not old.raw")


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("a.pfd", "export it as DGS"),
        ("a.SAV", "as RAW"),
        ("a.doc", r"\.cf, \.ieee, .*\.dgs, .*\.zip"),
    ],
)
def test_an_unknown_ending_gets_a_remedy(name, remedy, write):
    with pytest.raises(gridmtd.InputError, match=remedy) as error:
        gridmtd.load(write(b"", name))
    assert ".pwb" not in str(error.value)


def test_faults_name_the_file_within(write, monkeypatch):
    with pytest.raises(gridmtd.InputError, match=r"day\.zip: in/a\.raw: line 11"):
        gridmtd.load(write(zipped({"in/a.raw": TRIANGLE[:300]}), "day.zip"))
    with pytest.raises(gridmtd.InputError, match="nor another grid file"):
        gridmtd.load(write(zipped(CLUTTER), "day.zip"))
    with pytest.raises(gridmtd.InputError, match="one grid; leave out @18:30"):
        gridmtd.load(f"{write(TRIANGLE, 'a.raw')}@18:30")
    with pytest.raises(gridmtd.InputError, match="unpack it with zstd"):
        gridmtd.load(write(b"", "a.raw.zst"))
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 100)
    with pytest.raises(gridmtd.InputError, match="unpacks to more than"):
        gridmtd.load(write(PACKED["day.raw.gz"], "day.raw.gz"))


@pytest.mark.parametrize(
    ("saved", "form", "name"),
    [
        ("a.jiidm", "JIIDM", "grid.jiidm"),
        ("a.biidm", "BIIDM", "grid.biidm"),
        ("a.biidm", "BIIDM", "grid.bin"),
        ("a.xiidm", "XIIDM", "grid.XIIDM"),
        ("a.xiidm.zst", "XIIDM", "grid.xiidm.zst"),
        ("a.xiidm.gz", "XIIDM", "grid.xml.gz"),
        ("a.xiidm", "XIIDM", "day_ahead.zip"),
    ],
)
def test_the_forms_that_powsybl_saves(saved, form, name, tmp_path, write):
    pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")
    pypowsybl.network.load(write(TRIANGLE, "triangle.raw")).save(tmp_path / saved, form)
    content = (tmp_path / saved).read_bytes()
    case = write(zipped({saved: content}) if name.endswith(".zip") else content, name)
    flows = [flow["before_mw"] for flow in gridmtd.assess(case).flows]
    assert flows == pytest.approx([30, 30, 60])


def test_of_one_case_in_several_formats_the_one_that_powsybl_takes_is_read(write):
    aux = (DATA / "grids" / "aux_base.aux").read_bytes()
    files = {"day.aux": aux, "day.PWB": b"", "day.RAW": EVENING, "day.uct": b""}
    grid = gridmtd.load(write(zipped(files), "day.zip"))
    assert grid.buses.load_mw.sum() == 150
    assert grid.notices[-1].startswith("day.RAW is read, and not day.aux")
    assert load_mw(write(zipped({"day.raw": EVENING, "a.raw": TRIANGLE}), "day.raw.zip")) == 150


# Cedar is bus 30 here, and bus 3 in PowSyBl's bus view.
RENUMBERED = re.sub(rb"(?m)^([12],)?3,'", rb"\g<1>30,'", TRIANGLE)


def test_a_plan_that_was_saved_for_powsybls_reading_of_an_archive_opens(write, tmp_path):
    pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")
    case, saved = write(zipped({"day.raw": RENUMBERED}), "day.zip"), tmp_path / "plan.json"
    gridmtd.assess(pypowsybl.network.load(case), {3: 0.8}, out=saved)
    flows = [flow["after_mw"] for flow in gridmtd.assess(case, saved).flows]
    assert flows == pytest.approx([90 * 0.125 / 0.325] * 2 + [90 * 0.2 / 0.325])
    assert "add @day.raw" in gridmtd.load(case).notices[-1]
    assert list(gridmtd.load(f"{case}@day.raw").buses.id) == [1, 2, 30]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("other.raw", RENUMBERED),
        ("day.raw", RENUMBERED.replace(b"0 / END OF FIXED", b"2,1,1,9.0,0\n0 / END OF FIXED")),
        ("day.raw", RENUMBERED.replace(b"100.0,33", b"100.0,31")),
    ],
    ids=["another name", "a conductance that PowSyBl drops", "a file that PowSyBl refuses"],
)
def test_any_other_archive_keeps_the_numbers_of_its_file(name, text, write):
    grid = gridmtd.load(write(zipped({name: text}), "day.zip"))
    assert (list(grid.buses.id), grid.buses.load_mw.sum()) == ([1, 2, 30], 90)
