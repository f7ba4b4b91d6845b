"""Sets of CGMES files with several times or versions. The load tells which was read."""

import json
import re
import zipfile

import pytest
from reference import DATA

import gridmtd
from gridmtd.formats.grids.archives import Member
from gridmtd.formats.grids.cgmes_scenarios import one_scenario

TEXTS = {path.name: path.read_text() for path in sorted((DATA / "grids" / "cgmes").iterdir())}
SSH = TEXTS.pop("tri_SSH.xml")
URIS = {"SSH": "SteadyStateHypothesis", "SV": "StateVariables", "TP": "Topology", "EQ": "Equipment"}


def set_points(hour, version=1):
    """The load is 100 MW for each version and 1 MW for each hour, with the exchange on top."""
    text = SSH.replace("T00:00:00Z</md:Model.s", f"T{hour:02}:30:00Z</md:Model.s")
    text = text.replace("uuid:ssh", f"uuid:ssh{hour}v{version}")
    text = text.replace("Model.version>1", f"Model.version>00{version}")
    text = re.sub(r"(<cim:EquivalentInjection\.p>)[^<]+", r"\g<1>0", text)
    return re.sub(r"(<cim:EnergyConsumer\.p>)[^<]+", rf"\g<1>{100 * version + hour}", text)


@pytest.fixture(params=["folder", "zip"])
def case_of(request, tmp_path):
    pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")

    def case_of(files):
        with zipfile.ZipFile(tmp_path / "day.zip", "w") as archive:
            for name, text in (TEXTS | files).items():
                archive.writestr(name, text)
            archive.extractall(tmp_path / "day")
        return tmp_path / ("day" if request.param == "folder" else "day.zip")

    return case_of


def load_mw(case):
    return gridmtd.load(case).buses.load_mw.sum()


def test_a_day_names_its_hours_and_reads_the_chosen_one(case_of, command):
    case = case_of({f"ssh{23 - hour}_.xml": set_points(hour) for hour in range(24)})
    with pytest.raises(gridmtd.InputError, match="24 scenario times: 2026-01-01T00:30Z") as error:
        gridmtd.load(case)
    assert len(error.value.ids) == 24
    assert load_mw(f"{case}@{error.value.ids[5]}") == 105
    assert load_mw([f"{case}@3:30"]) == 103
    found = json.loads(command(f"info {case.name}@18:30 --json").stdout)
    assert found["load_mw"] == 118
    assert any("for 2026-01-01T18:30Z" in notice for notice in found["notices"])
    with pytest.raises(gridmtd.InputError, match=r"no time, version or file '18:00'.*T18:30Z"):
        gridmtd.load(f"{case}@18:00")


@pytest.mark.parametrize(
    ("pattern", "replacement"),
    [
        (r"(?s)(<md:FullModel.*</md:FullModel>)(.*)(</rdf:RDF>)", r"\2\1\3"),
        (r"(<md:Model.profile)>(.*?)</md:Model.profile>", r'\1 rdf:resource="\2"/>'),
    ],
    ids=["the header last", "the profile as a reference"],
)
def test_hours_are_told_apart_however_the_header_is_written(pattern, replacement, case_of):
    files = {f"{h}.xml": re.sub(pattern, replacement, set_points(h)) for h in (3, 18)}
    assert files["3.xml"] != set_points(3)
    case = case_of(files)
    with pytest.raises(gridmtd.InputError, match="2 scenario times"):
        gridmtd.load(case)
    assert load_mw(f"{case}@18:30") == 118


def test_versions_are_named_and_chosen(case_of):
    files = {"a.xml": set_points(3), "b.xml": set_points(18), "c.xml": set_points(18, 2)}
    case = case_of(files)
    with pytest.raises(gridmtd.InputError, match=r"SSH profile: v1, v2\..*@18:30@v2"):
        gridmtd.load(f"{case}@18:30")
    assert [load_mw(f"{case}@{words}") for words in ("18:30@v2", "b.xml")] == [218, 118]


def test_a_difference_model_is_named_and_not_applied(case_of):
    change = set_points(3, 2).replace("md:FullModel", "md:DifferenceModel")
    grid = gridmtd.load(case_of({"a.xml": set_points(3), "diff.xml": change}))
    assert grid.buses.load_mw.sum() == 103
    assert "difference model diff.xml are not applied" in grid.notices[0]


@pytest.fixture
def choose(write):
    """Choose among files named as `area_KIND_hour_version`, each with the names that it needs."""

    def choose(files, *choices, encoding="utf-8"):
        members = []
        for name, needs in files.items():
            area, kind, hour, version = name.split("_")[:4]
            header = (
                f"<md:Model.scenarioTime>2026-03-02T{int(hour) + 1:02}:30:00+01:00"
                f"</md:Model.scenarioTime><md:Model.version>{version}</md:Model.version>"
                f"<md:Model.profile>http://a/{URIS[kind]}/1</md:Model.profile>"
            )
            header += "".join(f'<md:Model.DependentOn r:resource="{n}"/>' for n in needs.split())
            row = '<a r:ID="{0}{2}"><Sv.Terminal r:resource="#{1}{2}"/></a>'
            body = "".join(row.format(name if kind == "SV" else area, area, n) for n in range(4))
            text = f'<md:FullModel r:about="{name}">{header}</md:FullModel>{body}<a r:ID="kv"/>'
            text = f'<r:RDF xmlns:r="r" xmlns:md="md">{text}</r:RDF>'
            members.append(Member(f"{name}.xml", write(text.encode(encoding), f"{name}.xml")))
        chosen, notices = one_scenario(members, choices)
        return " ".join(each.name.removesuffix(".xml") for each in chosen), notices

    return choose


HOURS = dict.fromkeys(["a_EQ_0_1", "a_SSH_3_1", "a_SSH_18_1"], "")


@pytest.mark.parametrize(
    "word",
    ["18:30", "1830", "1830Z", "20260302T1830Z", "2026-03-02 18:30", "2026-03-02T19:30:00+01:00"],
)
def test_spellings_of_a_time(word, choose):
    assert choose(HOURS, word)[0] == "a_EQ_0_1 a_SSH_18_1"


@pytest.mark.parametrize(
    ("more", "word", "expected"),
    [
        ({"a_SV_3_1": ""}, "18:30", "a_EQ_0_1 a_SSH_18_1"),
        ({"a_SV_3_1": "", "a_SV_18_1": ""}, "3:30", "a_EQ_0_1 a_SSH_3_1 a_SV_3_1"),
        ({"a_SV_3_1": "a_SSH_3_1"}, "SSH_18", "a_EQ_0_1 a_SSH_18_1"),
        ({"a_EQ_12_1": "", "a_SSH_18_1": "a_EQ_12_1"}, "18:30", "a_SSH_18_1 a_EQ_12_1"),
        ({"b_SSH_3_1": "", "b_SSH_18_1": ""}, "18:30", "a_EQ_0_1 a_SSH_18_1 b_SSH_18_1"),
    ],
)
def test_the_other_files_follow_the_choice(more, word, expected, choose):
    assert choose(HOURS | more, word)[0] == expected


@pytest.mark.parametrize(
    ("more", "words", "message"),
    [
        ({"a_SV_3_1": "a_SSH_3_1"}, [], "2 scenario times: 2026-03-02T03:30Z, 2026-03-02T18:30Z"),
        ({}, ["2026-03-02"], "2 scenario times"),
        ({"a_SSH_3_1_copy": ""}, ["3:30"], "2 SSH files for the same equipment: a_SSH_3_1.xml"),
        ({"a_EQ_0_2": ""}, ["3:30"], "2 versions of its EQ profile"),
        ({"b_SSH_3_1": "", "b_SSH_4_1": ""}, ["18:30"], "b_SSH_3_1.xml has no SSH file for"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_what_is_left_open_is_refused(more, words, message, encoding, choose):
    with pytest.raises(gridmtd.InputError, match=message):
        choose(HOURS | more, *words, encoding=encoding)


def test_areas_are_no_alternatives_and_different_times_get_a_notice(choose):
    assert choose({"a_SSH_3_1": "", "b_SSH_3_2": ""}) == ("a_SSH_3_1 b_SSH_3_2", [])
    chosen, (notice,) = choose({"a_SSH_3_1": "", "b_SSH_18_1": ""})
    assert chosen == "a_SSH_3_1 b_SSH_18_1"
    assert "different times (2026-03-02T03:30Z, 2026-03-02T18:30Z)" in notice
