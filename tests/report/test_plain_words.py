from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import grid_of

import gridmtd
from gridmtd.model.bound_statement import rounded_up
from gridmtd.model.plain_names import line_in_words, meter_in_words


@given(st.floats(0, 1e15))
def test_a_bound_is_never_shown_as_less_than_it_is_nor_as_much_more(mw):
    shown = float(rounded_up(mw).replace(",", ""))
    assert mw <= shown <= max(1.1 * mw, mw + 0.01)


@pytest.mark.parametrize(
    ("mw", "shown"),
    [(17, "17"), (17.01, "18"), (1.1, "1.1"), (9.91, "10"), (1e-9, "0.01"), (1999.2, "2,000")],
)
def test_how_a_bound_is_rounded(mw, shown):
    assert rounded_up(mw) == shown


@pytest.mark.parametrize(
    ("meter", "words"),
    [
        ("from:56", "the MW meter at bus 40 (West End V2) on line 40-41"),
        ("to:56", "the MW meter at bus 41 (S.Tiffin V2) on line 40-41"),
        ("q_to:67", "the MVAr meter at bus 49 (Philo V2) on line 42-49 circuit 2"),
        ("from:8", "the MW meter at bus 8 (Olive V1) on transformer 8-5"),
        ("bus:40", "the MW injection meter at bus 40 (West End V2)"),
        ("vm:40", "the voltage meter at bus 40 (West End V2)"),
    ],
)
def test_a_meter_in_words(meter, words):
    assert meter_in_words(gridmtd.load("case118"), meter) == words


def test_a_line_has_its_buses_and_whatever_names_the_grid_has():
    grid = grid_of([(1, 2), (2, 3), (3, 2)])
    assert line_in_words(grid, 1) == "line 1-2"
    assert line_in_words(grid, 3) == "line 3-2 circuit 2"
    grid = replace(grid, buses=replace(grid.buses, name=("North", "South", "")))
    assert line_in_words(grid, 1) == "line 1-2 (North to South)"
    assert line_in_words(grid, 2) == "line 2-3 circuit 1"
    grid = replace(grid, branches=replace(grid.branches, name=("Hill  tie", "b", "c")))
    assert line_in_words(grid, 1) == "line 1-2 (Hill tie)"
    assert meter_in_words(grid, "to:Hill tie") == "the MW meter at bus 2 (South) on line 1-2"
