"""One triangle as a DGS file, with flows worked out by hand."""

import cmath
import math
import re

import pytest
from reference import DATA
from twins import edited

import gridmtd

pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")

DGS = (DATA / "grids" / "triangle.dgs").read_text()
UNIT = "32;Unit;2;1;0;0;"
SHUNT = """
$$ElmShnt;ID(a:40);loc_name(a:40);fold_id(p);shtype(i);ushnm(r);qcapn(r);ncapx(i);ncapa(i)
34;Bank;2;{};200;7;3;2
$$StaCubic;ID(a:40);loc_name(a:40);fold_id(p);obj_id(p);obj_bus(i)
50;Cub;13;34;0
"""


@pytest.fixture
def load(write):
    return lambda text, encoding="utf-8": gridmtd.load(write(text.encode(encoding), "grid.DGS"))


def flows(grid):
    return {flow["name"]: flow["before_mw"] for flow in gridmtd.assess(grid).flows}


def omitted(grid, affects):
    return "".join(each for each in grid.notices if f"affects {affects}" in each)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", [30, 30, 60]),
        ("90;20;1", "90;20;0,5", [15, 15, 30]),
        (UNIT, "32;Unit;2;3;0;10;", [10, 40, 50]),
        (UNIT, "32;Unit;2;1;1;30;", [50, 20, 70]),
        ("23;A-C;2;62;1", "23;A-C;2;62;2", [18, 18, 72]),
        ("12;Birch;2;0;200;0", "12;Birch;2;0;200;1", [90]),
        (";61;100", ";##wire;100", [30, 30, 60]),
    ],
    ids=["plain", "scaled", "parallel units", "motor", "parallel transformers", "dead", "foreign"],
)
def test_flows(old, new, expected, load):
    assert old in DGS
    grid = load(DGS.replace(old, new))
    assert list(flows(grid).values()) == pytest.approx(expected, rel=1e-6)
    assert not omitted(grid, "DC")


def with_tap(position, percent, degrees, side=0, more="", values=""):
    return edited(
        DGS,
        *("62;1;0", f"62;1;{position}", "ntpmx(i)", f"ntpmx(i){more}"),
        *(";0;0;0;0;0;0\n", f";{side};{percent};{degrees};1;-9;9{values}\n"),
    )


def direct_mw(ratio, side):
    """On A-C, with the reactance behind the tap. The other path has 0.2 pu."""
    x_pu, shift = 0.1 * abs(ratio), cmath.phase(ratio) * (-1 if side else 1)
    return 100 * (0.9 * 0.2 - shift) / (0.2 + x_pu)


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("degrees", [0, 60, 90, 180])
def test_each_step_of_a_tap_adds_a_voltage_at_its_angle(degrees, side, load):
    grid = load(with_tap(-2, 1.5, degrees, side))
    ratio = 1 + cmath.rect(-3 * 0.015, math.radians(degrees))
    assert flows(grid)["A-C"] == pytest.approx(direct_mw(ratio, side), rel=1e-5)
    assert not omitted(grid, "DC")


@pytest.mark.parametrize(
    ("more", "values", "degrees"),
    [(";tapchtype(i);dphitap(r)", ";1;0.5", 1), (";itapch(i)", ";0", 0)],
    ids=["an ideal shifter", "no tap changer"],
)
def test_the_kind_of_tap_changer_counts(more, values, degrees, load):
    grid = load(with_tap(3, 1.5, 90, 0, more, values))
    expected = direct_mw(cmath.rect(1, math.radians(degrees)), 0)
    assert flows(grid)["A-C"] == pytest.approx(expected, rel=1e-5)
    assert not omitted(grid, "DC")


def test_a_regulator_at_its_neutral_tap_is_named(load):
    control = "nntap(i);ntrcn(i);t2ldc(i);imldc(a:2);i_rem(i);usetp(r);usp_up(r);usp_low(r)"
    text = edited(with_tap(1, 1.5, 0), "nntap(i)", control, "62;1;1", "62;1;1;1;0;V;0;1;1.1;0.9")
    assert "tap changer A-C" in omitted(load(text), "AC")


SLACK = "$$ElmXnet;ID(a:40);loc_name(a:40);fold_id(p);bustp(a:2)\n31;Outside;2;SL\n$$ElmLod"


@pytest.mark.parametrize(
    "pairs",
    [
        ("31;Slack;2;1;0;90;0;1;1;1\n", "", "$$ElmLod", SLACK),
        ("90;20;1", "90;;1", "90;0;1", "90;;"),
        ("Alder;2;0", "Alder;2;", "wire;0", "wire;"),
        ("62;1;0", "62;1;", "10;0;0;0;0;0;0;0;0;0", "10"),
        ("49;Cub;13;33;0", "49;Cub;13;33;0\n55;Spare;13;;"),
    ],
    ids=["a slack's set-points", "Mvar", "a use and a resistance", "taps", "a spare cubicle"],
)
def test_what_changes_no_flow_may_be_left_out(pairs, load):
    grid = load(edited(DGS, *pairs))
    assert list(flows(grid).values()) == pytest.approx([30, 30, 60], rel=1e-6)
    assert not omitted(grid, "DC")


def test_version_7_has_other_keys_and_an_operation(load):
    text = DGS.replace(";ID(a:40)", ";FID(a:40);OP(a:1)").replace("5.0", "7.0")
    text = (
        re.sub(r"(?m)^(\d+);", r"\1;C;", text).replace(";61;", ";wire;").replace("\n61;", "\nwire;")
    )
    assert list(flows(load(text)).values()) == pytest.approx([30, 30, 60], rel=1e-6)
    with pytest.raises(gridmtd.InputError, match="line 19: this row changes another project"):
        load(text.replace("33;C;", "33;U;"))


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_names_are_kept_and_made_distinct(encoding, load):
    text = DGS.replace("A-B", '"Süd; 1"').replace("B-C", '"Süd; 1"')
    assert load(text, encoding).branches.name == ("Süd, 1", "Süd, 1 #2", "A-C")


def test_a_capacitor_goes_by_its_rating_and_a_filter_is_named(load):
    assert load(DGS + SHUNT.format(2)).buses.shunt_mvar.sum() == pytest.approx(14)
    assert "shunt Bank" in omitted(load(DGS + SHUNT.format(0)), "AC")


def test_what_powsybl_drops_is_named(load):
    text = DGS.replace("22;B-C;2;61", "22;B-C;2;").replace("23;A-C;2;62", "23;A-C;2;")
    text = text.replace("scale0(r)", "new(r)")
    text += "$$ElmSind;ID(a:40);loc_name(a:40);outserv(i)\n71;Choke;0\n72;Spare;1\n"
    notice = omitted(load(text), "DC")
    for part in ("line B-C", "transformer A-C", "new setting of ElmLod Town", "ElmSind Choke"):
        assert part in notice
    assert "Spare" not in notice


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<?xml version='1.0'?>\n", "line 1: a DGS file starts with .* ASCII"),
        (DGS[: DGS.index("$$StaCubic")], "no cubicle"),
        (DGS[:-9], "cut short"),
        (DGS.replace("90;20", "9O;20"), "line 19: plini cannot be '9O'"),
        (DGS.replace("22;B-C", "21;B-C"), "an ID of its own"),
    ],
    ids=lambda value: "text" if "\n" in value else value,
)
def test_faults_are_named(text, message, load):
    with pytest.raises(gridmtd.InputError, match=message):
        load(text)
