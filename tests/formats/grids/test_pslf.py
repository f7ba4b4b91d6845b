"""PSLF's `.epc` files, against RAW twins of the same grids."""

import contextlib
import re

import pytest
from hypothesis import given, strategies
from reference import DATA
from twins import contents, edited, flows, results

import gridmtd
from gridmtd.formats.grids.pslf import parse_epc
from gridmtd.formats.grids.psse import parse_psse

EPC, RAW = ((DATA / "grids" / f"estuary.{ending}").read_text() for ending in ("epc", "raw"))
LINE = "1 0.01 0.1 0.02 90 0 0 0 0 1"
LOAD = "1 60.0 12.0 0 0 0 0 1 1"


def epc(*pairs):
    return parse_epc(edited(EPC, *pairs), "estuary")


def raw(*pairs):
    return parse_psse(edited(RAW, *pairs), "estuary")


def line_with(conductance=0, from_tap=1, ohms=0, start=LINE):
    return f"{start} /\n1 1 {conductance} {from_tap} 1 400101 391231 0 1 0 {'0 ' * 20} {ohms}"


def dc_grid(*converters, status=1):
    """A chain of DC lines between converters, each an AC bus and the MW that it draws."""
    lines = [f'{at} "D" 9 {at + 1} "D" 9 "1" " " : {status}' for at in range(1, len(converters))]
    records = [
        f'{bus} "A" 9 {at} "D" 9 "1" " " : 1 1 0 4 1 -1 " " 0 1 1 400101 391231 /\n0 0 {mw} 3 20'
        for at, (bus, mw) in enumerate(converters, start=1)
    ]
    return "\n".join(["dc line data", *lines, "dc converter data", *records, "zone data"])


def test_own_bases_fixed_taps_shifts_and_set_points_match_the_twin():
    grid, twin = gridmtd.load(DATA / "grids" / "estuary.epc"), raw()
    assert results(grid) == pytest.approx(results(twin), rel=1e-5)
    assert (grid.branches.name, grid.notices) == (twin.branches.name, ())
    assert list(grid.branches.transformer) == list(twin.branches.transformer)


def test_a_tertiary_bus_of_minus_one_is_none():
    grid = gridmtd.load(DATA / "grids" / "epc_no_tertiary.epc")
    assert (list(grid.buses.id), grid.notices) == ([1, 2, 3], ())
    assert flows(grid) == pytest.approx([30, 60, 30])


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: re.sub(r"(?m)^[a-z ]+", lambda word: word[0].upper(), text),
        lambda text: text.replace(" /\n", "\n"),
        lambda text: text.replace(" : ", " : /\n# a comment\n\n"),
        lambda text: text.replace(" : ", ":").replace(" ", "\t"),
        lambda text: text.replace('"b " 0 " " 0.0 "  " 0 " "', '"b "'),
        lambda text: re.sub(r"\[\d\]", "", text),
        lambda text: text.replace('4 "PIER" 115.0 "2 "', 'load data [0]\n4 "PIER" 115.0 "2 "'),
        lambda text: text.replace("ESTUARY", "bus data\nend") + "load data\n1 : 1 5\n",
        lambda text: text.replace("\n!\n", "\n"),
        lambda text: text.replace("\n!\n", "\n! the end of it\n"),
    ],
    ids=[
        "capitals",
        "no slash",
        "wrapped",
        "tabs",
        "short keys",
        "no counts",
        "two headings",
        "prose",
        "no end marks",
        "end marks with comments",
    ],
)
def test_the_way_of_writing_changes_nothing(respell):
    assert respell(EPC) != EPC
    assert contents(parse_epc(respell(EPC), "estuary")) == contents(epc())


def test_a_lines_sections_are_in_series_and_its_shunts_are_its_own():
    half = '3 "TOWN" 115.0 4 "PIER" 115.0 "A " {} " " : 1 0.005 0.04 0.0 90 0 0 0 0 1\n'
    shunts = "".join(
        f'3 "TOWN" 115.0 "t " 4 "PIER" 115.0 "{circuit} " {section} " " : 1 1 1 0.0 -0.2\n'
        for circuit, section in ("A2", "B1")
    )
    whole = half.format(1).replace("0.005 0.04", "0.01 0.08")
    grid = epc(whole, half.format(1) + half.format(2), "zone data", shunts + "zone data")
    twin = raw("0.0,90,0,0,0,0,0,0,1", "0.0,90,0,0,0,0,0,-0.2,1")
    ours = results(grid)
    assert grid.branches.name[1:3] == ("3-4-A section 1", "3-4-A section 2")
    assert ours[:1] + ours[2:] == pytest.approx(results(twin))


def test_a_three_winding_transformer_matches_its_twin():
    grid = epc('0 " " 0 1 1 50.0 0.0 0.06 0 0 0 0', '3 " " 0 1 1 50 0 0.06 0 0.08 0 0.1')
    star = "2,4,3,'1',1,1,1,0,0,2,'',1\n0,0.06,50,0,0.1,50,0,0.08,50\n0.98\n1.0\n1.0\n"
    twin = raw(RAW[RAW.index("2,4,0,") : RAW.index("0 / END OF TRANS")], star)
    assert results(grid) == pytest.approx(results(twin))


def test_ohms_and_microsiemens_become_per_unit():
    base = 230**2 / 50
    in_ohms = f"1 {0.01 * base} {0.1 * base} {0.02e6 / base} 90 0 0 0 0 1"
    grid = epc(LINE, line_with(ohms=1, start=in_ohms))
    assert (results(grid), grid.notices) == (pytest.approx(results(epc())), ())


@pytest.mark.parametrize(("status", "nodes"), [(1, 3), (0, 4)])
def test_a_closed_breaker_joins_its_buses(status, nodes):
    breaker = f'breaker data [1]\n3 "TOWN" 115 4 "PIER" 115 "S" : {status}\nzone data'
    grid = epc("zone data", breaker)
    assert (grid.network.nodes, grid.branches.movable[-1]) == (nodes, False)


@pytest.mark.parametrize(
    "converters", [[(1, 21), (4, -20)], [(1, 21), (3, -5), (4, -15)]], ids=["two", "three"]
)
def test_each_converter_draws_its_saved_power_once(converters):
    loads = "".join(f"{bus},'D',1,1,1,{mw},3\n" for bus, mw in converters)
    twin = raw("0 / END OF LOAD", loads + "0 / END OF LOAD")
    grid = epc("zone data", dc_grid(*converters))
    assert flows(grid) == pytest.approx(flows(twin))
    assert results(grid)[-2:] == pytest.approx(results(twin)[-2:])


@pytest.mark.parametrize("ending", ["", "400101 391231 0 1"])
def test_a_converters_power_is_on_its_second_line(ending):
    links = dc_grid((1, 21), (4, -20)).replace("400101 391231", ending)
    table = epc("zone data", links).dc_lines
    assert (table.from_mw[0], table.to_mw[0]) == (21, 20)


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        ("\nend", "\nmotor data [1]\n3 1 : 1\nend", "follows: the section 'motor data'"),
        (': 1 2 "FORD"', ': 1 4 "PIER"', "only: remote voltage control from bus 2"),
        (': 1 1 0 " " 0 0', ': 1 1 0 " " 0 7', "follows: impedance correction table of 1-3-1"),
        (LINE, line_with(conductance=0.1), "only: the conductance setting of branch 1-2-1"),
        (LINE, line_with(from_tap=0.9), "follows: the from_tap setting of branch 1-2-1"),
        (LOAD, "1 50 12 10 0 0 0", "only: voltage dependence of the load at bus 3"),
        (LOAD, LOAD + ' 0 0 0 0 1 0 0 0 " " 0 0 1 9 0', "follows: the distributed generation"),
        ("zone data", dc_grid((1, 0), (4, 0)), "follows: unsolved DC line at bus 1"),
        ("zone data", dc_grid((1, 5), (4, -5), status=0), "follows: DC converter at bus 1, 4"),
        ("load data  [3]", "load data  [4]", "load data counts 4 records, and 3 follow"),
        ("bus data", "9 9\nbus data", "follows: text outside any section, on line 7"),
        ("sbase 50.0", "", "no sbase"),
    ],
    ids=lambda value: value[-20:],
)
def test_what_is_not_modelled_is_named(old, new, notice):
    assert notice in epc(old, new).notices[0]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\nend", "", "cut short"),
        ("60.0 12.0", "inf 12.0", "line 25: mw cannot be 'inf'"),
        ("0.01 0.98", "0.01 1e200", "too large or too small"),
        (LOAD, "1", "line 25: the record ends before mw"),
        (LINE, "1 0.01", "line 13: the record ends before x"),
        (LINE, LINE + " /", "line 13: .* needs one ':'"),
        ('"TOWN" 115.0 :', '"TOWN 115.0 :', "line 10: .* quotes in pairs"),
        ('3 "TOWN" 115.0 "1 "', '9 "TOWN" 115.0 "1 "', "line 17: unknown bus 9"),
        ("sbase 50.0", "sbase 0", "MVA base"),
    ],
)
def test_faults_are_named(old, new, message):
    with pytest.raises(gridmtd.InputError, match=message):
        epc(old, new)


@given(
    strategies.integers(0, len(EPC)),
    strategies.integers(0, 9),
    strategies.text('0:"/-. \n19e', max_size=6),
)
def test_damage_gives_a_grid_or_an_input_error(start, length, inserted):
    with contextlib.suppress(gridmtd.InputError):
        parse_epc(EPC[:start] + inserted + EPC[start + length :], "estuary")
