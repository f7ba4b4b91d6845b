"""PowerWorld, against a twin of the same grid."""

import sys

import pytest
from reference import DATA

import gridmtd

AUX = (DATA / "grids" / "estuary.aux").read_text()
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


@pytest.mark.parametrize(("text", "ending"), [(AUX, "aux")], ids=["aux"])
def test_own_bases_fixed_taps_shifts_and_set_points_match_the_twin(load, text, ending):
    grid, twin = load(text, ending), load(TWIN, "raw")
    assert results(grid) == pytest.approx(results(twin), rel=1e-5)
    assert (grid.branches.name, grid.notices) == (twin.branches.name, ())
    assert list(grid.branches.transformer) == list(twin.branches.transformer)


def test_a_cubic_cost_is_fuel_times_its_price_plus_a_fixed_cost(load):
    fields = "GenAVRAble,GenCostModel,GenFuelCost,GenFixedCost,GenIOB,GenIOC"
    one, other = '50 200 "YES"', '40 200 "YES"'
    edits = one, f'{one} "Cubic" 2 7 10 0.1', other, f'{other} "Cubic" 0 0 0 0'
    costs = load(AUX, "aux", "GenAVRAble", fields, *edits).generators.cost
    assert [cost.coefficients for cost in costs] == [(0.2, 20, 7), ()]


@pytest.mark.parametrize(
    ("ending", "old", "new", "notice"),
    [
        ("aux", "DATA (Zone,", "DATA (VSCDCLine,", "follows: objects of type vscdcline"),
        ("aux", "DATA (Zone,", "DATA (LineShunt,", "AC results only: objects of type lineshunt"),
        ("aux", "DATA (Zone,", "SCRIPT\n{\nScale(LOAD);\n}\nDATA (Zone,", "script command Scale"),
    ],
)
def test_what_is_not_modelled_is_named(load, ending, old, new, notice):
    assert notice in load(AUX, ending, old, new).notices[0]


@pytest.mark.parametrize(
    ("text", "ending", "message"),
    [
        (AUX[:-60] + "{", "aux", "cut short"),
        ("not a case", "pwb", "Save Case As, and save it as a PSS/E RAW file"),
    ],
    ids=["aux", "pwb"],
)
def test_faults_are_named(load, text, ending, message):
    with pytest.raises(gridmtd.InputError, match=message):
        load(text, ending)


def test_a_missing_extra_gets_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(gridmtd.InputError, match=r'pip install ".\[psse\]"'):
        gridmtd.load(DATA / "grids" / "estuary.aux")
