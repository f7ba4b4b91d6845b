import json
import re
import zipfile
from pathlib import Path

import pytest

import gridmtd

pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")

FOLDER = Path(__file__).parents[2] / "data" / "grids" / "cgmes"
MODEL, BOUNDARY = sorted(FOLDER.glob("tri_*")), sorted(FOLDER.glob("border_*"))


@pytest.fixture
def pack(tmp_path):
    def pack(name, files, old="", new=""):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for file in files:
                archive.writestr(file.name, file.read_bytes().replace(old.encode(), new.encode()))
        return tmp_path / name

    return pack


@pytest.mark.parametrize("form", ["folder", "list", "files", "nested", "twice", "comma in name"])
def test_every_form_of_a_case_keeps_the_border_exchange(form, pack):
    parts = [pack("model.zip", MODEL), pack("boundary.zip", BOUNDARY)]
    case = {
        "folder": FOLDER,
        "list": parts,
        "files": (*MODEL, *BOUNDARY),
        "nested": pack("nested.zip", parts),
        "twice": [FOLDER, parts[1]],
        "comma in name": str(pack("model.zip,more.zip", MODEL + BOUNDARY)),
    }[form]
    result = gridmtd.assess(case)
    assert [flow["before_mw"] for flow in result.flows][:3] == pytest.approx([30, 30, 60])
    assert not any("Not modelled" in notice for notice in result.notices)


def test_the_command_takes_files_joined_by_commas(command, pack):
    pack("model.zip", MODEL), pack("boundary.zip", BOUNDARY)
    assert json.loads(command("info model.zip,boundary.zip --json").stdout)["case"] == "model"
    with pytest.raises(gridmtd.InputError, match=r"no file or named case 'border\.zip'"):
        gridmtd.load("model.zip,border.zip")


@pytest.mark.parametrize("change", [("", ""), ('resource="#_kv"', 'resource="#_bkv"')])
def test_a_missing_boundary_set_is_asked_for(change, pack):
    model = pack("model.zip", MODEL, *change)
    with pytest.raises(gridmtd.InputError, match="give the boundary set"):
        gridmtd.load(model)
    assert gridmtd.assess([model, *BOUNDARY]).flows[2]["before_mw"] == pytest.approx(60)


@pytest.mark.parametrize("profile", ["EQ", "TP", "SSH"])
def test_a_missing_profile_is_named(profile):
    with pytest.raises(gridmtd.InputError, match=f"{profile}\\)? profile"):
        gridmtd.load([file for file in MODEL if profile not in file.name] + BOUNDARY)


def test_a_border_with_no_exchange_needs_no_boundary_set(pack):
    ssh = (FOLDER / "tri_SSH.xml").read_text()
    exchange = re.search(r"<cim:EquivalentInjection\.p>[^<]+", ssh)[0]
    grid = gridmtd.load(pack("model.zip", MODEL, exchange, "<cim:EquivalentInjection.p>0"))
    assert gridmtd.assess(grid).flows[2]["before_mw"] == pytest.approx(20)


def test_equipment_that_powsybl_drops_is_named(pack):
    case = pack("case.zip", MODEL + BOUNDARY, "cim:EnergyConsumer", "cim:FuelCell")
    assert "DC flows and all that follows: FuelCell" in gridmtd.load(case).notices[0]


def test_what_is_no_case_is_refused(write, tmp_path):
    with pytest.raises(gridmtd.InputError, match="holds neither CGMES"):
        gridmtd.load(tmp_path)
    with pytest.raises(gridmtd.InputError, match="only a CGMES case"):
        gridmtd.load([FOLDER, write("", "case.m")])
    for name in ("cut.xml", "cut.zip"):
        with pytest.raises(gridmtd.InputError, match=f"{name} is damaged"):
            gridmtd.load([FOLDER, write(MODEL[0].read_bytes()[:2000], name)])


def test_a_folder_does_not_hide_a_named_case(tmp_path, monkeypatch):
    (tmp_path / "case14").mkdir()
    monkeypatch.chdir(tmp_path)
    assert len(gridmtd.load("case14").buses) == 14


def test_areas_come_in_the_same_order_each_time(tmp_path):
    examples = pytest.importorskip("pypowsybl").network
    areas = {
        "a": examples.create_eurostag_tutorial_example1_network(),
        "b": examples.create_ieee9(),
    }
    for name, network in areas.items():
        authority = {
            "iidm.export.cgmes.modeling-authority-set": f"urn:{name}",
            "iidm.export.cgmes.naming-strategy": "cgmes",
        }
        network.save(tmp_path / f"{name}.zip", "CGMES", authority)
    orders = {gridmtd.load(tmp_path).branches.name for _ in range(4)}
    assert len(orders) == 1


def test_an_archive_that_cannot_be_unpacked_is_refused(pack, write):
    packed = bytearray(pack("case.zip", MODEL[:1]).read_bytes())
    packed[packed.rindex(b"PK\x01\x02") + 8] |= 1  # the flag for a password
    with pytest.raises(gridmtd.InputError, match="damaged or locked"):
        gridmtd.load(write(bytes(packed), "locked.zip"))
