from dataclasses import replace

import numpy as np
import pytest
from reference import pypower

import gridmtd


def solved(case, solver):
    grid = gridmtd.load(case)
    bus = pypower(solver, grid, PF_TOL=1e-10)["bus"]
    return replace(grid, buses=replace(grid.buses, vm_pu=bus[:, 7], va_deg=bus[:, 8]))


@pytest.mark.parametrize(("solver", "model"), [("runpf", "ac"), ("rundcpf", "dc")])
@pytest.mark.parametrize("case", ["case89pegase", "case300"])
def test_pypowers_solution_is_reproduced(case, solver, model):
    state = gridmtd.info(solved(case, solver)).solved_state
    assert (state["model"], state["reproduced"]) == (model, True)
    assert state["largest_mismatch_mw"] < 1e-4 > (state["largest_mismatch_mvar"] or 0)


def test_a_lost_load_is_named(command):
    grid = solved("case14", "runpf")
    grid = replace(
        grid, buses=replace(grid.buses, load_mw=grid.buses.load_mw * (grid.buses.id != 9))
    )
    worst = gridmtd.info(grid).solved_state["worst_buses"][0]
    assert (worst["bus"], worst["mismatch_mw"]) == (9, pytest.approx(-29.5))
    gridmtd.save(grid, "lost.m")
    assert "NOT reproduced" in command("info lost.m").stdout


def test_a_flat_start_is_no_solution():
    assert gridmtd.info("case9").solved_state is None


def test_a_second_reference_in_an_island_gets_a_notice():
    grid = gridmtd.load("case9")
    grid = replace(
        grid, buses=replace(grid.buses, kind=np.where(grid.buses.id == 2, 3, grid.buses.kind))
    )
    assert grid.notices[0].startswith("Bus 2 is a further reference")
