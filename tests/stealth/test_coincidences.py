"""Finding and removing the ratios that coincide, against ranks in fractions."""

import numpy as np
import pytest
from hypothesis import given
from reference import (
    dimension,
    general_move,
    grid_of,
    random_grid,
    random_meters,
    random_move,
    rngs,
)

import gridmtd
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.ratios.general_position import GeneralPosition
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import largest_core
from gridmtd.stealth.equations import StealthEquations


@given(rngs)
def test_a_line_is_coincident_if_another_ratio_lowers_the_dimension(rng):
    grid = random_grid(rng, 5, 7)
    move = random_move(grid, rng, (1, 0.8, 0.8, 0.8, 0.8, 0.8, 1.2))
    meters = random_meters(grid, rng, move)
    observability = Observability(gridmtd.Meters.named(grid, meters))
    stealth = StealthEquations(observability, gridmtd.Move(move).line_ratios(grid))
    for branch in list(move)[:3]:
        helps = dimension(grid, move | {branch: 0.8731}, meters) < stealth.dimension
        assert stealth.coincident(np.array([branch - 1])).size == helps


@pytest.mark.parametrize(("high", "reaches_protection"), [(1.2, True), (1.0, False)])
def test_many_stepped_devices_at_one_ratio_step_aside(high, reaches_protection):
    """With a single setting, a device can only be switched off."""
    grid, rng = gridmtd.load("case118"), np.random.default_rng(0)
    network, observability = grid.network, Observability(gridmtd.Meters.full(grid))
    lines, branches = np.arange(network.lines), network.branch.tolist()
    limits = DeviceLimits(grid, (0.8, high), [Candidate(k, step=0.2) for k in branches])
    core = np.array(largest_core(network, observability, network.movable).members)
    placed = np.full(network.lines, 0.8)
    ratios = GeneralPosition(observability, limits, core, placed, rng)(placed)
    assert set(ratios) <= {0.8, 1, high}
    assert (ratios[core] == 0.8).all()

    moves = (gridmtd.Move.of_lines(grid, lines, ratios), general_move(branches, rng))
    repaired, general = (gridmtd.assess(grid, move) for move in moves)
    assert repaired.stealthy_dimension == general.stealthy_dimension
    least = general.protected_buses if reaches_protection else network.ends(core).sum()
    assert repaired.protected_buses >= least


def test_a_tuned_move_is_repaired_by_the_nearest_setting():
    """The largest move would be the setting that the tuning has just left."""
    grid = grid_of([(1, 2), (1, 2)])
    limits = DeviceLimits(grid, own=[Candidate(branch, step=0.05) for branch in (1, 2)])
    core, placed = np.array([0]), np.array([0.8, 1.2])
    observability, rng = Observability(gridmtd.Meters.full(grid)), np.random.default_rng(0)
    ratios = GeneralPosition(observability, limits, core, placed, rng)(np.array([0.8, 0.8]))
    assert ratios.tolist() == [0.8, 0.85]
