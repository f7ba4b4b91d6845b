"""Under a schedule, `attack` means evidence that follows the secret. Readings are PYPOWER's."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from field import Field
from ordinary import Operation, Telemetry, run, telemetry

import gridmtd
from gridmtd.monitoring.secret.bus_correlation import Suspect
from gridmtd.monitoring.secret.device_products import DeviceReading


@pytest.fixture(scope="module")
def schedule(plan14):
    return gridmtd.schedule("case14", plan14, moves=60, seed=0)


def monitored(schedule, operation=None, attack=(), hold=1, **options):
    site, rng = Field("case14"), np.random.default_rng(0)
    truth = run(site, rng, schedule.moves[: 60 // hold], hold, operation)
    table = telemetry(site, rng, truth, bias=site.bias(60, *attack) if attack else None)
    return gridmtd.monitor("case14", table, schedule, **options).events


def test_a_finding_is_ambiguous_until_it_has_followed_some_moves(schedule):
    told = []
    (event,) = monitored(schedule, attack=(2, 0.1, 21), on_event=told.append)
    assert [each["cause"] for each in told] == ["ambiguous", "attack"]
    assert "not been seen to follow the secret" in told[0]["text"]
    assert (told[0]["last"], event["first"], event["suspect_buses"][0]) == (21, 21, 2)
    assert told[1]["last"] <= 28


def test_the_terminal_says_when_an_event_became_an_attack(schedule, command):
    site, rng = Field("case14"), np.random.default_rng(0)
    table = telemetry(
        site, rng, run(site, rng, schedule.moves[:20]), bias=site.bias(20, 2, 0.1, 11)
    )
    table.drop(columns="time").to_csv("r.csv", index=False)
    gridmtd.save(schedule, "s.json")
    said = command("monitor case14 r.csv --plan s.json").stdout
    told = re.findall(r"EVENT at snapshot (\d+): (\w+)", said)
    assert (told[0], told[1][1]) == (("11", "ambiguous"), "attack")
    assert 11 < int(told[1][0]) <= 18


def test_an_attack_that_cancels_a_sound_grids_slope_is_confirmed_all_the_same():
    """The two leave no product at all, which is as far from the usual one as the attack says."""
    offsets, alone = np.tile([0.1, -0.1], 5), Suspect(np.array([0]), np.ones(1), np.eye(1) * 1e6)
    readings = [DeviceReading(k, k, 1, np.array([[d], [0], [0]])) for k, d in enumerate(offsets)]
    blind, aware = (
        alone.confirmations(readings, -0.01, np.ones(10), 3.5, usual)
        for usual in (None, np.array([0.01]))
    )
    ratio = (0.2 * 0.01) ** 2 * 1e6 / (2 * 2)  # the squared jump over twice its variance
    assert (blind, aware) == (pytest.approx([-ratio] * 9), pytest.approx([ratio] * 9))


def test_false_data_within_one_move_stays_ambiguous(schedule):
    (event,) = monitored(schedule, attack=(4, 0.1, 22, 38), hold=20)
    assert (event["cause"], 4 in event["suspect_buses"]) == ("ambiguous", True)


def test_a_shift_on_a_line_that_has_no_transformer_is_never_an_attack(schedule):
    events = monitored(schedule, Operation(shifts=((20, next(iter(schedule.moves[0])), 2.0),)))
    assert "attack" not in [event["cause"] for event in events]
    assert events[0]["first"] == pytest.approx(20, abs=1)


def test_an_attack_that_begins_beside_a_fault_is_found(schedule):
    events = monitored(schedule, Operation(shifts=((10, 10, 2.0),)), attack=(6, 0.06, 20))
    assert [(e["cause"], e["suspect_branches"][0]) for e in events[:1]] == [("tap", 10)]
    (attack,) = [event for event in events if event["cause"] == "attack"]
    assert 6 in attack["suspect_buses"]


@pytest.mark.parametrize(("branch", "bus"), [(9, 5), (10, 12)])
def test_a_shift_during_an_attack_is_named_and_does_not_explain_it_away(schedule, branch, bus):
    events = monitored(schedule, Operation(shifts=((30, branch, 2.0),)), attack=(bus, 0.06, 5))
    assert [(e["cause"], e["first"]) for e in events] == [("attack", 5), ("tap", 30)]


def test_an_attack_does_not_pass_for_a_light_line_being_open(schedule):
    """Branch 19 reads about 1 MW. Without it, the false flow on branch 12 would be in no loop."""
    site = Field("case14")
    truth = run(site, np.random.default_rng(0), schedule.moves)
    table = telemetry(site, np.random.default_rng(0), truth, bias=site.bias(60, 6, 0.06, 25))
    (attack,) = gridmtd.monitor("case14", table, schedule).events
    assert (attack["cause"], attack["last"]) == ("attack", 60)
    assert attack["bias_rad"] == pytest.approx(0.06, abs=0.01)


def test_under_one_fixed_move_a_shift_that_fits_an_attack_is_ambiguous():
    """Round one loop the two leave the same residual. Only the attack moves the injections."""
    grid, rng = gridmtd.load("case9"), np.random.default_rng(0)
    taps = np.where(np.arange(9) == 4, 1.001, 0)
    grid = replace(grid, branches=replace(grid.branches, tap=taps, r_pu=np.zeros(9)))
    site, move = Field(grid), gridmtd.Move({2: 1.2})
    shifted = run(site, rng, [move], 30, Operation(shifts=((11, 5, 1.0),)))
    (event,) = gridmtd.monitor(grid, telemetry(site, rng, shifted), move).events
    assert (event["cause"], "phase shift of branch 5" in event["text"]) == ("ambiguous", True)
    table = telemetry(site, rng, run(site, rng, [move], 30), bias=site.bias(30, 5, 0.1, 11))
    (event,) = gridmtd.monitor(grid, table, move).events
    assert event["cause"] == "attack"


@pytest.mark.slow
def test_it_works_with_no_calibration_on_a_worn_grid_with_real_noise(plan118):
    site, rng = Field("case118", wear=3), np.random.default_rng(0)
    schedule = gridmtd.schedule("case118", plan118, moves=200, seed=0)
    operation = Operation(controlled=True, resistance=np.linspace(1, 1.08, 200))
    truth = run(site, rng, schedule.moves, 1, operation)
    bias = site.bias(200, 49, 0.02, 101, 130) + site.bias(200, 12, -0.02, 151, 180)
    table = telemetry(site, rng, truth, Telemetry(correlation=0.9, tails=4), bias)
    result = gridmtd.monitor("case118", table, schedule)
    attacks = pd.DataFrame([event for event in result.events if event["cause"] == "attack"])
    assert [(49 in buses, 12 in buses) for buses in attacks.suspect_buses] == [
        (True, False),
        (False, True),
    ]
    assert list(attacks["first"]) == pytest.approx([101, 151], abs=6)
    assert (result.calibrated, "no calibration" in " ".join(result.notices)) == (False, True)


@pytest.fixture(scope="module")
def guarded():
    """A schedule whose plan protects some meters, and the name of one of those."""
    plan = gridmtd.plan("case14", objective="guarantee", seed=0)
    return gridmtd.schedule("case14", plan, moves=100, seed=1), plan.protected_meters[0]


def test_an_outlier_on_a_protected_meter_is_no_attack_but_a_lasting_error_is(guarded):
    (schedule, meter), site, rng = guarded, Field("case14"), np.random.default_rng(0)
    table = telemetry(site, rng, run(site, rng, schedule.moves[:12]))
    table.loc[5, meter] += 12
    (event,) = gridmtd.monitor("case14", table, schedule).events
    assert (event["cause"], event["first"]) == ("ambiguous", 6)
    table.loc[6:, meter] += 12
    (event,) = gridmtd.monitor("case14", table, schedule).events
    assert (event["cause"], event["first"]) == ("attack", 6)


@pytest.mark.slow
def test_wear_too_slight_to_show_at_the_start_is_no_attack_on_a_protected_meter(guarded):
    (schedule, _), site, rng = guarded, Field("case14", wear=1), np.random.default_rng(1)
    table = telemetry(site, np.random.default_rng(3), run(site, rng, schedule.moves))
    result = gridmtd.monitor("case14", table, schedule)
    assert "no calibration" not in " ".join(result.notices)
    causes = [event["cause"] for event in result.events]
    assert ("ambiguous" in causes, "attack" in causes) == (True, False)


def test_a_phase_shift_is_ambiguous_until_it_has_lasted_through_some_moves(schedule):
    told = []
    (event,) = monitored(schedule, Operation(shifts=((22, 10, 2.0),)), hold=3, on_event=told.append)
    assert [(each["cause"], each["last"]) for each in told] == [("ambiguous", 22), ("tap", 28)]
    assert (event["cause"], event["first"], event["suspect_branches"]) == ("tap", 22, [10])


@pytest.mark.slow
def test_a_replay_is_an_attack_and_no_tap_or_split(plan118):
    site, rng = Field("case118"), np.random.default_rng(0)
    drawn = gridmtd.schedule("case118", plan118, moves=20, seed=0)
    table = telemetry(site, rng, run(site, rng, drawn.moves, 3))
    table.loc[24:47, site.names] = table.loc[:23, site.names].to_numpy()
    events = gridmtd.monitor("case118", table, drawn).events
    causes = {each["cause"] for each in events}
    assert "attack" in causes
    assert not causes & {"tap", "shunt", "topology"}
    assert all(25 <= each["raised"] <= 48 for each in events)
