"""The grid as it was at each moment, and readings that are wrong as a whole."""

import numpy as np
import pandas as pd
import pytest
from field import Field
from reference import dense_h, residual

import gridmtd

STRICT = {"alpha": 1e-4}


@pytest.fixture(scope="module")
def field():
    return Field("case118")


@pytest.fixture(scope="module")
def schedule(plan118):
    return gridmtd.schedule("case118", plan118, moves=3, seed=0)


def test_each_snapshot_has_its_own_move_and_statuses(field, schedule):
    rng, cases = np.random.default_rng(0), [(1, ()), (3, (38,)), (2, (38, 96)), (1, (96,))]
    table = pd.concat(
        field.snapshots(rng, 2, schedule.moves[move - 1], out).join(
            pd.DataFrame(
                {"move": [move, None], "status:38": 38 not in out, "status:96": int(96 not in out)}
            )
        )
        for move, out in cases
    )
    result = gridmtd.check("case118", table, schedule, **STRICT)
    assert [(s["status"], s["move"]) for s in result.snapshots][1::2] == [
        ("clear", m) for m, _ in cases
    ]
    assert result.alarms == 0


def test_a_bus_that_switching_cuts_off_is_dead(field, plan118):
    field = Field("case118")
    field.case["bus"][116, 2:4] = 0  # bus 117, which hangs on branch 184
    table = field.snapshots(np.random.default_rng(1), 1, plan118.move)
    table[["vm:117", "status:184"]] = 0
    (snapshot,) = gridmtd.check("case118", table, plan118, **STRICT).snapshots
    assert (snapshot["status"], snapshot["angles_rad"][116]) == ("clear", None)


@pytest.mark.parametrize("kinds", [None, ("bus", "q_bus", "vm", "from", "q_from")])
@pytest.mark.slow
def test_an_open_line_that_is_not_reported_is_named(field, plan118, kinds):
    rng = np.random.default_rng(2)
    flows = gridmtd.assess("case118", plan118).to_frame("flows").after_mw.abs()
    lines = np.flatnonzero((flows > 25) & ~field.grid.network.bridges) + 1
    for branch in rng.choice(lines, 8, replace=False).tolist():
        table = field.snapshots(rng, 1, plan118.move, [branch])
        table = table[[name for name in table if not kinds or name.partition(":")[0] in kinds]]
        (snapshot,) = gridmtd.check("case118", table, plan118).snapshots
        assert (snapshot["cause"], snapshot["suspect_branches"][0]) == ("topology", branch)
        assert field.grid.branch_label(branch) in snapshot["problem"]


def test_a_line_that_is_reported_out_but_is_in(field, plan118):
    table = field.snapshots(np.random.default_rng(3), 1, plan118.move)
    table["status:38"] = 0
    (snapshot,) = gridmtd.check("case118", table, plan118).snapshots
    assert (snapshot["cause"], snapshot["suspect_branches"]) == ("topology", [38])
    assert "reported out" in snapshot["problem"]


def test_an_open_line_in_dc(plan14):
    angles = np.random.default_rng(4).uniform(-0.2, 0.2, 14)
    values = dense_h(plan14.grid, {**plan14.move, 5: 1e-12}) @ angles
    (snapshot,) = gridmtd.check("case14", values, plan14).snapshots
    assert (snapshot["cause"], snapshot["suspect_branches"][0]) == ("topology", 5)


@pytest.mark.parametrize("stays", ["at 1", "as it was"])
@pytest.mark.slow
def test_a_device_that_did_not_move(field, schedule, stays):
    rng, (before, move) = np.random.default_rng(5), schedule.moves[:2]
    result = gridmtd.assess("case118", move)
    model, count = dense_h(result.grid, move), len(result.flows)
    errors = np.vstack([np.sign(model[118 : 118 + count]).T, np.eye(count), -np.eye(count)])
    # The four that show most: a large flow is not enough, if the rest of its loop is weak.
    flows = result.to_frame("flows").after_mw.abs() * np.linalg.norm(
        residual(model, errors), axis=0
    )
    stuck = dict.fromkeys(move, 1.0) if stays == "at 1" else before
    named = []
    for branch in sorted(move, key=lambda k: -flows[k - 1] * abs(move[k] - stuck[k]))[:4]:
        table = field.snapshots(rng, 3, {**move, branch: stuck[branch]})
        for snapshot in gridmtd.check("case118", table, schedule, move=2, detector="bus").snapshots:
            assert snapshot["alarm"]
            named += [(snapshot["cause"], snapshot["suspect_branches"][:1]) == ("device", [branch])]
    assert sum(named) >= 10  # of 12: one snapshot cannot always tell it from an attack at its end


def scaled(prefixes, factor):
    return lambda table: table * np.where(table.columns.str.startswith(prefixes), factor, 1)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: table.iloc[[0, 0, 0]], "frozen"),
        (lambda table: 0 * table, "every power reading is 0"),
        (scaled(("bus", "from", "to", "q_"), 1000), "1000 times"),
        (scaled(("bus", "from", "to", "q_"), 0.01), "other units"),
        (scaled("vm", 138), "other units than pu"),
        (scaled(("bus", "q_bus"), -1), "bus, q_bus readings seem to have their sign reversed"),
        (scaled("to", -1), "sign reversed"),
    ],
)
def test_readings_that_are_wrong_as_a_whole_say_so(field, plan118, spoil, words):
    result = gridmtd.check(
        "case118", spoil(field.snapshots(np.random.default_rng(6), 3, plan118.move)), plan118
    )
    last = result.snapshots[-1]
    assert words in result.notices[0]
    assert (last["status"] != "clear", last["suspect_buses"], words in last["problem"]) == (
        True,
        [],
        True,
    )


@pytest.mark.slow
def test_a_wrong_plan_or_none_gets_a_hint(field, schedule):
    rng = np.random.default_rng(7)
    moved, unmoved = (field.snapshots(rng, 4, move) for move in (schedule.moves[1], None))
    assert "--plan forgotten" in gridmtd.check("case118", moved).notices[0]
    assert "move before" in gridmtd.check("case118", moved, schedule, move=3).notices[0]
    assert "no move" in gridmtd.check("case118", unmoved, schedule, move=3).notices[0]
    assert "calibrate" in gridmtd.check("case118", Field("case118", 1).snapshots(rng, 4)).notices[0]


def test_a_device_is_not_stuck_for_one_snapshot_of_a_move(plan14):
    """A stuck device and an attack at its end read alike, but the device stays for the move."""
    field, rng, stuck = Field("case14"), np.random.default_rng(0), {**plan14.move, 7: 1.0}

    def cause_of_the_second(*moves):
        table = pd.concat(field.read(rng, field.voltages(rng, [0.5], m), m) for m in moves)
        return gridmtd.check("case14", table, plan14).snapshots[1]["cause"]

    assert cause_of_the_second(plan14.move, stuck, plan14.move) == "attack"
    assert cause_of_the_second(stuck, stuck, stuck) == "device"
