"""A bus that splits at a coupler which the file lacks, on PYPOWER's readings."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from field import USUAL, Field
from ordinary import Operation, Telemetry, run, telemetry
from promise_trials import World

import gridmtd
from gridmtd.api.moves import saved_moves
from gridmtd.formats.grids.matpower_export import to_case

FIRST, LAST, SNAPSHOTS = 3, 8, 10
AT_4 = (4, (4, 8))  # of case14: the bus, and the branches that go to its second busbar


@cache
def schedule(case):
    return gridmtd.schedule(case, gridmtd.plan(case), moves=SNAPSHOTS, seed=1)


@cache
def day(split, case="case14", wear=None):
    site = Field(case, wear)
    moves = [dict(each.whole) for each in saved_moves(site.grid, schedule(case))]
    operation = Operation(split=split and (FIRST, LAST, *split))
    return site, run(site, np.random.default_rng(0), moves, 1, operation)


def table(split, effects=None, bias=None, **world):
    site, truth = day(split, **world)
    return telemetry(site, np.random.default_rng(1), truth, effects, bias)


def told(events):
    keys = "cause", "first", "last", "suspect_buses", "suspect_branches"
    return [tuple(each[key] for key in keys) for each in events]


def test_a_split_is_one_event_from_its_start_to_the_rejoin():
    result = gridmtd.monitor("case14", table(AT_4), schedule("case14"))
    assert told(result.events) == [("topology", FIRST, LAST, [4], [4, 8])]
    assert "has split, with branch 4 (2-4), branch 8 (4-7) on a second" in result.events[0]["text"]


def test_check_names_the_bus_in_each_snapshot_and_estimates_the_split_grid():
    result = gridmtd.check("case14", table(AT_4), schedule("case14"), alpha=1e-4)
    for number, (each, true) in enumerate(
        zip(result.snapshots, day(AT_4)[1].voltages, strict=True), 1
    ):
        is_split = FIRST <= number <= LAST
        assert (each["cause"], each["suspect_buses"]) == (
            ("topology", [4]) if is_split else (None, [])
        )
        assert (each["statistic"] > each["threshold"]) == is_split
        assert each["angles_rad"] == pytest.approx(np.angle(true), abs=0.01)


@pytest.mark.parametrize("wild", ["bus:9", "from:7"])
@pytest.mark.slow
def test_a_wild_meter_is_no_split_and_hides_none(wild):
    readings = table(AT_4).assign(**{wild: 9999.0})
    events = gridmtd.monitor("case14", readings, schedule("case14")).events
    assert told(events) == [("meter", 1, SNAPSHOTS, [], []), ("topology", FIRST, LAST, [4], [4, 8])]


def splits_in(events):
    return [
        (each["suspect_buses"][0], each["first"], each["last"])
        for each in events
        if "has split" in each["text"]
    ]


@pytest.mark.parametrize(
    ("split", "dropped", "options"),
    [
        ((4, (6,)), (), {}),  # one line
        ((2, (1, 5)), (), {}),  # at a generator
        (AT_4, ("to", "q_to"), {}),
        (AT_4, ("bus", "q_bus", "vm"), {"zero_injection": True}),
        (AT_4, (), {"model_error": 3, "meter_error": 0.5}),
    ],
)
@pytest.mark.slow
def test_other_splits_meters_and_stated_errors(split, dropped, options):
    readings = table(split, wear=1 if "model_error" in options else None)
    readings = readings[[name for name in readings if name.partition(":")[0] not in dropped]]
    (event,) = gridmtd.monitor("case14", readings, schedule("case14"), **options).events
    assert (event["cause"], event["first"], event["last"]) == ("topology", FIRST, LAST)
    assert split[0] in event["suspect_buses"]


def dc_readings(grid, splits, rng):
    """By dense algebra, with no move. Each second busbar takes half of its bus's injection."""
    network = grid.network
    ends, power = np.array([network.from_index, network.to_index]), list(network.injection_mw)
    incidence = np.eye(network.nodes)[ends[0]] - np.eye(network.nodes)[ends[1]]
    for bus, branches in splits:
        node, lines = grid.bus_index(bus), np.array(branches) - 1
        ends[:, lines] = np.where(ends[:, lines] == node, len(power), ends[:, lines])
        power[node] /= 2
        power.append(power[node])
    wired = (np.eye(len(power))[ends[0]] - np.eye(len(power))[ends[1]])[:, 1:]
    by_angle = network.susceptance_pu[:, None] * wired
    flows = by_angle @ np.linalg.solve(wired.T @ by_angle, power[1:])
    readings = np.r_[flows @ incidence, flows, -flows]
    return readings + rng.standard_normal(len(readings))


def test_two_splits_at_once_on_the_dc_model():
    grid, rng = gridmtd.load("case57"), np.random.default_rng(0)
    both = [(13, (12, 13, 14)), (4, (3, 4))]
    readings = np.array(
        [dc_readings(grid, splits, rng) for splits in ([], both, both, both[:1], [])]
    )
    events = gridmtd.monitor(grid, readings).events
    assert (len(events), sorted(splits_in(events))) == (2, [(4, 2, 3), (13, 2, 4)])


@pytest.mark.slow
def test_a_large_bus_is_parted_as_trying_every_way_would():
    grid, rng = gridmtd.load("case118"), np.random.default_rng(0)
    lines = np.flatnonzero(grid.network.lines_at(grid.network.bus_id == 49)) + 1
    assert len(lines) == 12
    sides = [rng.permutation(lines)[:count].tolist() for count in (3, 5, 6)]
    readings = np.array([dc_readings(grid, [(49, side)], rng) for side in sides])
    for side, each in zip(sides, gridmtd.check(grid, readings).snapshots, strict=True):
        assert each["suspect_buses"] == [49]
        assert set(each["suspect_branches"]) in (set(side), set(lines) - set(side))


@pytest.mark.parametrize("bus", [2, 3, 4, 5, 9, 13])
@pytest.mark.slow
def test_an_attack_on_one_bus_is_no_split(bus):
    bias = day(())[0].bias(SNAPSHOTS, bus, 0.12, FIRST)
    result = gridmtd.check("case14", table((), bias=bias), schedule("case14"))
    assert not [each for each in result.snapshots if "has split" in (each["problem"] or "")]


@pytest.mark.parametrize("bus", [4, 2])
def test_an_attack_during_a_split_is_still_found(bus):
    bias = day(AT_4)[0].bias(SNAPSHOTS, bus, 0.1, FIRST + 1, LAST)
    events = gridmtd.monitor("case14", table(AT_4, bias=bias), schedule("case14")).events
    assert splits_in(events) == [(4, FIRST, LAST)]
    suspected = [
        each["suspect_buses"] for each in events if each["cause"] in ("attack", "ambiguous")
    ]
    assert any(bus in buses for buses in suspected)


@pytest.mark.slow
def test_the_injection_of_a_split_bus_is_still_compared_with_the_sum():
    readings = table(AT_4)
    readings.loc[FIRST : LAST - 1, "bus:4"] += 40
    protected = {"protected_meters": ["bus:4"]}
    for options, cause in (({}, "meter"), (protected, "attack")):
        events = gridmtd.monitor("case14", readings, schedule("case14"), **options).events
        assert [each["cause"] for each in events] == ["topology", cause]


@pytest.mark.slow
def test_the_bound_shows_what_a_split_costs():
    injections = [f"{kind}:{bus}" for kind in ("bus", "q_bus") for bus in range(2, 15)]
    whole, split = (
        gridmtd.monitor(
            "case14", table(each), schedule("case14"), protected_meters=injections, within=4
        )
        for each in ((), AT_4)
    )
    assert whole.false_flow["unbounded_branches"] == 0
    assert split.false_flow["unbounded_branches"] > 0


def test_a_slight_split_is_told_by_several_snapshots():
    split = 12, (12,)
    (event,) = gridmtd.monitor("case14", table(split), schedule("case14")).events
    assert (event["cause"], event["first"], event["last"]) == ("topology", FIRST, LAST)
    assert split[0] in event["suspect_buses"]


@pytest.mark.slow
def test_heavy_tailed_correlated_noise_neither_hides_a_split_nor_makes_one():
    noise, plan = Telemetry(tails=4, correlation=0.9), schedule("case14")
    site, truth = day((), wear=1)
    rng = np.random.default_rng(2)
    history = pd.concat([telemetry(site, rng, truth, noise) for _ in range(12)]).drop(
        columns="time"
    )
    calibration = gridmtd.calibrate("case14", history, plan)
    assert not splits_in(
        gridmtd.monitor("case14", history[:20], plan, calibration=calibration).events
    )
    result = gridmtd.monitor("case14", table(AT_4, noise, wear=1), plan, calibration=calibration)
    assert splits_in(result.events) == [(4, FIRST, LAST)]
    assert result.noise_source == "calibration"


@pytest.mark.slow
def test_false_data_on_one_guess_of_the_move_is_no_slight_split():
    """Its residual is nothing while the guess is right, and always the same while it is wrong."""
    plan = gridmtd.plan("case14", objective="guarantee")
    drawn = gridmtd.schedule("case14", plan, moves=150, seed=0)
    world = World("case14", drawn, plan.protected_meters)
    trials = [[event["cause"] for event in world.trial("same", 4, 7.2)] for _ in range(8)]
    assert not any("topology" in causes for causes in trials)
    assert sum("attack" in causes for causes in trials) >= 7


@pytest.mark.parametrize("degrees", [5.0, 10.0])
def test_a_large_phase_shift_is_no_split_and_no_wear(degrees):
    site = Field("case14")
    moves = [dict(each.whole) for each in saved_moves(site.grid, schedule("case14"))]
    rng = np.random.default_rng(0)
    truth = run(site, rng, moves, 1, Operation(shifts=((FIRST, 10, degrees),)))
    result = gridmtd.monitor("case14", telemetry(site, rng, truth), schedule("case14"))
    assert told(result.events) == [("tap", FIRST, SNAPSHOTS, [], [10])]
    assert not any("no calibration" in notice for notice in result.notices)


@pytest.mark.parametrize("error", [0.0, 5.0])
def test_a_second_pmu_may_be_on_either_busbar_and_is_still_tested(error):
    """The file has bus 4 as two busbars and a closed coupler, which opens unreported."""
    case = to_case(gridmtd.load("case14"))
    case["bus"][3, 2:4] /= 2
    case["bus"] = np.vstack([case["bus"], case["bus"][3]])
    case["branch"] = np.vstack([case["branch"], case["branch"][-1]])
    case["bus"][-1, 0], case["branch"][-1, :5] = 15, (4, 15, 0, 0, 0)
    case["branch"][[6, 7], 0] = 15
    site, rng = Field("case14", kinds=(*USUAL, "va")), np.random.default_rng(0)
    truth = run(site, rng, [{}] * SNAPSHOTS, 1, Operation(split=(FIRST, LAST, 4, (7, 8))))
    readings = telemetry(site, rng, truth).drop(columns=["move", "bus:4", "q_bus:4"])
    # The transformer to bus 7 has no resistance, so its flow gives the angle at its near end.
    flow, (tap, x) = truth.readings[:, site.names.index("from:8")], case["branch"][7, [8, 3]]
    across = np.arcsin(flow / 100 * x * tap / abs(truth.voltages[:, [3, 6]]).prod(axis=1))
    readings["va:15"] = np.degrees(np.angle(truth.voltages[:, 6]) + across)
    readings.loc[FIRST, "va:15"] += error
    events = gridmtd.monitor(gridmtd.load(case), readings, protected_meters=["va:15"]).events
    assert [each["cause"] for each in events] == ["topology"] + ["attack"] * bool(error)


@pytest.mark.slow
def test_a_split_that_began_during_an_attack_gets_its_own_lines_afterwards():
    site, rng = Field("case14"), np.random.default_rng(1)
    drawn = gridmtd.schedule("case14", gridmtd.plan("case14"), moves=100, seed=0)
    moves = [dict(each.whole) for each in saved_moves(site.grid, drawn)]
    truth = run(site, rng, moves, 1, Operation(split=(20, 100, 4, (7, 8))))
    readings = telemetry(site, rng, truth, None, site.bias(100, 4, 0.06, 5, 45))
    events = gridmtd.monitor("case14", readings, drawn).events
    assert [each["first"] for each in events if each["cause"] == "attack"] == [5]
    assert told(events)[-1][2:] in [(100, [4], side) for side in ([7, 8], [4, 6, 9])]
