"""PSLF and PowerWorld, each against a twin of the same grid."""

import sys

import pytest
from reference import DATA

import gridmtd

EPC, AUX = ((DATA / "grids" / f"estuary.{ending}").read_text() for ending in ("epc", "aux"))
TWIN = (DATA / "grids" / "estuary.raw").read_text()


@pytest.fixture
def load(write):
    pytest.importorskip("powerio", reason="needs the extra 'psse'")

    def load(text, ending, *pairs):
        for old, new in zip(pairs[::2], pairs[1::2], strict=True):
            assert old in text
            text = text.replace(old, new, 1)
        return gridmtd.load(write(text, f"grid.{ending}"))

    return load


def results(grid):
    """The DC flows, then the AC losses and the range of voltages."""
    ac = gridmtd.assess(grid, model="ac").to_dict()["ac"]
    flows = [flow["before_mw"] for flow in gridmtd.assess(grid).flows]
    return [*flows, ac["losses_before_mw"], *ac["voltage_range_before_pu"]]


@pytest.mark.parametrize(("text", "ending"), [(EPC, "epc"), (AUX, "aux")], ids=["epc", "aux"])
def test_own_bases_fixed_taps_shifts_and_set_points_match_the_twin(load, text, ending):
    grid, twin = load(text, ending), load(TWIN, "raw")
    assert results(grid) == pytest.approx(results(twin), rel=1e-5)
    assert (grid.branches.name, grid.notices) == (twin.branches.name, ())
    assert list(grid.branches.transformer) == list(twin.branches.transformer)


def test_a_lines_sections_are_in_series_and_its_shunts_are_its_own(load):
    half = '3 "TOWN" 115.0 4 "PIER" 115.0 "A " {} " " : 1 0.005 0.04 0.0 90 0 0 0 0 1\n'
    shunts = "".join(
        f'3 "TOWN" 115.0 "t " 4 "PIER" 115.0 "{circuit} " {section} " " : 1 1 1 0.0 -0.2\n'
        for circuit, section in ("A2", "B1")
    )
    whole = half.format(1).replace("0.005 0.04", "0.01 0.08")
    counted = EPC.replace("branch data  [3]", "branch data  [4]").replace(
        "data  [1]", "data  [3]", 1
    )
    grid = load(
        counted, "epc", whole, half.format(1) + half.format(2), "zone data", shunts + "zone data"
    )
    twin = load(TWIN, "raw", "0.0,90,0,0,0,0,0,0,1", "0.0,90,0,0,0,0,0,-0.2,1")
    ours = results(grid)
    assert grid.branches.name[1:3] == ("3-4-A section 1", "3-4-A section 2")
    assert ours[:1] + ours[2:] == pytest.approx(results(twin))


def test_a_cubic_cost_is_fuel_times_its_price_plus_a_fixed_cost(load):
    fields = "GenAVRAble,GenCostModel,GenFuelCost,GenFixedCost,GenIOB,GenIOC"
    one, other = '50 200 "YES"', '40 200 "YES"'
    edits = one, f'{one} "Cubic" 2 7 10 0.1', other, f'{other} "Cubic" 0 0 0 0'
    costs = load(AUX, "aux", "GenAVRAble", fields, *edits).generators.cost
    assert [cost.coefficients for cost in costs] == [(0.2, 20, 7), ()]


def test_a_three_winding_transformer_matches_its_twin(load):
    grid = load(
        EPC, "epc", '0 " " 0 1 1 50.0 0.0 0.06 0 0 0 0', '3 " " 0 1 1 50 0 0.06 0 0.08 0 0.1'
    )
    star = "2,4,3,'1',1,1,1,0,0,2,'',1\n0,0.06,50,0,0.1,50,0,0.08,50\n0.98\n1.0\n1.0\n"
    twin = load(TWIN, "raw", TWIN[TWIN.index("2,4,0,") : TWIN.index("0 / END OF TRANS")], star)
    assert results(grid) == pytest.approx(results(twin))


@pytest.mark.parametrize(
    ("ending", "old", "new", "notice"),
    [
        ("epc", "\nend", "\nmotor data [1]\n3 1 : 1\nend", "follows: the section 'motor data'"),
        ("epc", ': 1 2 "FORD"', ': 1 4 "PIER"', "only: remote voltage control from bus 2"),
        (
            "epc",
            ': 1 1 0 " " 0 0',
            ': 1 1 0 " " 0 7',
            "follows: impedance correction table of 1-3-1",
        ),
        ("aux", "DATA (Zone,", "DATA (VSCDCLine,", "follows: objects of type vscdcline"),
        ("aux", "DATA (Zone,", "DATA (LineShunt,", "AC results only: objects of type lineshunt"),
        ("aux", "DATA (Zone,", "SCRIPT\n{\nScale(LOAD);\n}\nDATA (Zone,", "script command Scale"),
    ],
)
def test_what_is_not_modelled_is_named(load, ending, old, new, notice):
    assert notice in load({"epc": EPC, "aux": AUX}[ending], ending, old, new).notices[0]


@pytest.mark.parametrize(
    ("text", "ending", "message"),
    [
        (EPC[:-60], "epc", "cut short"),
        (AUX[:-60] + "{", "aux", "cut short"),
        (EPC.replace("60.0 12.0", "inf 12.0"), "epc", "p of element .* finite"),
        (EPC.replace("0.01 0.98", "0.01 1e200"), "epc", "the ratio of 2-4-1"),
        ("not a case", "pwb", "Save Case As, and save it as a PSS/E RAW file"),
    ],
    ids=["epc", "aux", "infinite", "ratio", "pwb"],
)
def test_faults_are_named(load, text, ending, message):
    with pytest.raises(gridmtd.InputError, match=message):
        load(text, ending)


def test_a_missing_extra_gets_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(gridmtd.InputError, match=r'pip install ".\[psse\]"'):
        gridmtd.load(DATA / "grids" / "estuary.epc")
