import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from field import USUAL, Field
from reference import pypower

import gridmtd
from gridmtd.model.corrections import Corrections
from gridmtd.power.configuration import Configuration
from gridmtd.power.loading import readings_from_loads
from gridmtd.power.measurement_model import MeasurementModel

MOVE = gridmtd.Move({2: 0.8, 5: 1.2, 13: 1.1})
ERRORS = 0.03 * np.random.default_rng(0).standard_normal((3, 20))
# For each kind of change: the configuration, and the table, column, row and value that it means.
CHANGES = {
    "tap": ({"taps": ((7, 1.03),)}, "branches", "tap", 7, 1.03),
    "tap on a line": ({"taps": ((2, 0.97),)}, "branches", "tap", 2, 0.97),
    "shift": ({"shifts_deg": ((8, -4.0),)}, "branches", "shift_deg", 8, -4.0),
    "shunt": ({"shunts_mvar": ((8, 0.0),)}, "buses", "shunt_mvar", 8, 0.0),
    "new shunt": ({"shunts_mvar": ((4, 25.0),)}, "buses", "shunt_mvar", 4, 25.0),
    "status": ({"switched": frozenset({4})}, "branches", "in_service", 4, False),
    "stuck device": ({"stuck": ((0, 0.5),)}, "branches", "x_pu", 0, 2 * 0.05917),
}


def edited(grid, table, column, row, value):
    values = getattr(getattr(grid, table), column).copy()
    values[row] = value
    return replace(grid, **{table: replace(getattr(grid, table), **{column: values})})


def worn(grid):
    names, table = ("x_pu", "r_pu", "charging_pu"), grid.branches
    data = {n: getattr(table, n) * np.exp(e) for n, e in zip(names, ERRORS, strict=True)}
    return replace(grid, branches=replace(table, **data))


@pytest.fixture(scope="module", params=["dc", "ac"])
def model(request):
    """One model for all the tests, so that each also checks what the others left in its cache."""
    field = Field("case14", kinds=USUAL if request.param == "ac" else USUAL[:3])
    meters = gridmtd.Meters.named(field.grid, field.names, field.sigma)
    return MeasurementModel.of(meters, ac=request.param == "ac")


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("kind", CHANGES)
def test_a_configuration_reads_as_pypower_solves_the_edited_file(model, kind, corrected):
    changes, *edit = CHANGES[kind]
    corrections = Corrections(ERRORS, *np.zeros((3, 0))) if corrected else None
    configuration = Configuration(MOVE, corrections=corrections, **changes)
    grid = edited(MOVE.applied_to(model.grid), *edit)
    theirs = pypower("runpf" if model.ac else "rundcpf", worn(grid) if corrected else grid)
    bus, branch = theirs["bus"], theirs["branch"]
    made = np.zeros((14, 2))
    np.add.at(made, theirs["gen"][:, 0].astype(int) - 1, theirs["gen"][:, 1:3])
    p, q = ([made[:, k] - bus[:, 2 + k], branch[:, 13 + k], branch[:, 15 + k]] for k in (0, 1))
    values = np.concatenate([*p, *q, bus[:, 7]] if model.ac else p)
    state = np.r_[np.radians(bus[:, 8]), bus[:, 7]][: 28 if model.ac else 14]

    wanted = model.topology(configuration).readings(values[None])
    states, readings = readings_from_loads(model, configuration)
    assert readings == pytest.approx(wanted, abs=1e-4)
    estimate = model.at(configuration).estimate(wanted)
    assert states[0] == pytest.approx(state, abs=1e-6)
    assert estimate.state[0] == pytest.approx(state, abs=1e-5)
    assert abs(estimate.residual).max() < 0.01
    if kind != "status" and (model.ac or "shunt" not in kind):
        unchanged = model.at(Configuration(MOVE, corrections=corrections)).estimate(wanted)
        assert abs(unchanged.residual).max() > 0.1


def test_currents_in_per_unit_do_not_depend_on_the_base():
    """Down to a low-voltage grid on 1 kVA."""
    case, found = gridmtd.load("case14"), []
    for share in (1, 1e-5):
        buses = replace(case.buses, base_kv=0.4, shunt_mvar=0)
        grid = replace(case, base_mva=100 * share, buses=buses)
        meters = gridmtd.Meters.named(grid, ["i_from:1", "i_to:20"], share)
        equations = MeasurementModel.of(meters, ac=True).equations(Configuration())
        found.append(equations.readings(np.r_[np.radians(buses.va_deg), buses.vm_pu]))
    assert found[1] == pytest.approx(found[0], rel=1e-9)


def test_a_change_of_values_keeps_the_pattern_and_the_grid(model):
    usual = model.at(Configuration())
    for kind, (changes, *_) in CHANGES.items():
        changed = model.at(Configuration(MOVE, **changes))
        assert (changed.pattern is usual.pattern) == (kind != "status")
        assert (changed.meters.grid is model.grid) == (kind != "status")


def test_the_cache_is_bounded_and_knows_a_copy_of_a_configuration(model):
    first = Configuration(corrections=Corrections(ERRORS, *np.zeros((3, 0))))
    network = model.equations(first).network
    assert model.equations(copy.deepcopy(first)).network is network
    for step in range(model.cache.capacity):
        model.equations(Configuration(taps=((7, 1 + step / 1000),)))
    assert model.equations(first).network is not network
    assert (model.equations(first).network.x_pu == network.x_pu).all()


def test_a_pickled_model_leaves_its_cache_behind(model):
    model.at(Configuration(MOVE)).solver.solve(np.ones((1, len(model.points))))
    saved = pickle.dumps(model)
    assert b"MeterPattern" not in saved
    theirs, ours = (each.at(Configuration(MOVE)).point for each in (pickle.loads(saved), model))
    assert (theirs == ours).all()


def test_snapshots_under_their_own_moves_are_estimated_together():
    field, rng = Field("case30"), np.random.default_rng(0)
    ratios = rng.choice([0.8, 1.2], (12, 41))
    moves = [dict(enumerate(each, start=1)) for each in ratios]
    readings = np.vstack([field.snapshots(rng, 1, move) / field.sigma for move in moves])
    readings[3, 17] = np.nan
    meters = gridmtd.Meters.named(field.grid, field.names, field.sigma)
    model = MeasurementModel.of(meters, ac=True)
    together = model.at(Configuration()).estimate(readings, ratios)
    for place, own in enumerate(ratios):
        alone = model.under(own).estimate(readings[[place]])
        assert together.state[place] == pytest.approx(alone.state[0], abs=2e-5)
    degrees = len(meters) - 59
    assert (together.residual**2).sum(axis=1).mean() == pytest.approx(degrees, rel=0.08)
