"""Taps, phase shifts, banks and resistance that move with no word in the readings."""

import io

import numpy as np
import pytest
from field import Field
from ordinary import TAP_STEP, Operation, run, telemetry

import gridmtd


def day(case, plan, count, operation, *attack):
    site, rng = Field(case), np.random.default_rng(0)
    truth = run(site, rng, [plan.move], count, operation)
    return telemetry(site, rng, truth, bias=site.bias(count, *attack) if attack else None), truth


def moved_to(event):
    return float(event["text"].partition("moved to ")[2].split()[0])


def test_each_operation_is_one_event_that_names_it_and_the_monitor_carries_on(plan14):
    operation = Operation(
        taps=((10, 10, 2 * TAP_STEP), (30, 10, -2 * TAP_STEP)), banks=((20, 9, 0), (40, 9, 19))
    )
    table, _ = day("case14", plan14, 70, operation, 2, 0.05, 55)
    events = gridmtd.monitor("case14", table, plan14).events
    assert [(e["cause"], (e["suspect_buses"] or e["suspect_branches"])[0]) for e in events] == [
        ("tap", 10),
        ("shunt", 9),
        ("tap", 10),
        ("shunt", 9),
        ("attack", 2),
    ]
    assert [e["first"] for e in events] == pytest.approx([10, 20, 30, 40, 55], abs=1)
    assert moved_to(events[0]) == pytest.approx(0.932 + 0.025, abs=0.006)
    assert moved_to(events[3]) == pytest.approx(19, abs=2)


def test_a_position_that_arrives_after_its_step_was_found_is_no_second_event(plan14):
    table, truth = day("case14", plan14, 26, Operation(taps=((5, 10, 2 * TAP_STEP),)))
    table["tap:10"] = truth.settings["tap:10"].shift(10)
    for readings in (table, io.StringIO(table.to_csv(index=False))):
        (event,) = gridmtd.monitor("case14", readings, plan14).events
        assert (event["cause"], event["first"]) == ("tap", 5)


def test_a_reactive_meter_that_no_bank_could_account_for_is_a_meter(plan14):
    table, _ = day("case14", plan14, 12, Operation())
    table.loc[5:, "q_bus:9"] += 45  # the bank would have had to become a reactor
    (event,) = gridmtd.monitor("case14", table, plan14).events
    assert (event["cause"], event["suspect_meters"][0]["meter"]) == ("meter", "q_bus:9")


@pytest.mark.parametrize(
    ("operation", "cause", "key", "element"),
    [
        (Operation(taps=((1, 36, 2 * TAP_STEP),)), "tap", "suspect_branches", 36),
        (Operation(shifts=((1, 36, 1.0),)), "tap", "suspect_branches", 36),
        (Operation(banks=((1, 34, 0),)), "shunt", "suspect_buses", 34),
    ],
)
def test_check_names_a_setting_in_one_snapshot(plan118, operation, cause, key, element):
    table, _ = day("case118", plan118, 3, operation)
    for snapshot in gridmtd.check("case118", table, plan118).snapshots:
        assert (snapshot["cause"], snapshot[key]) == (cause, [element])
        assert snapshot["suspect_meters"] == []


@pytest.mark.slow
def test_warm_lines_are_followed_without_an_event(plan118):
    table, _ = day("case118", plan118, 150, Operation(resistance=np.linspace(1.05, 1.15, 150)))
    assert gridmtd.monitor("case118", table, plan118).events == ()


@pytest.mark.slow
def test_a_day_of_tap_and_bank_control_has_no_more_events_than_operations():
    plan = gridmtd.plan("case57")
    table, truth = day("case57", plan, 288, Operation(controlled=True))
    events = gridmtd.monitor("case57", table, plan).events
    assert {event["cause"] for event in events} == {"tap", "shunt"}
    assert len(truth.changes) / 3 < len(events) <= len(truth.changes)


def test_a_step_on_a_transformer_that_has_a_device_is_one_event():
    """Under any one move, the device being stuck would explain much of it."""
    plan = gridmtd.plan("case14", objective="guarantee")
    site, schedule = Field("case14"), gridmtd.schedule("case14", plan, moves=100, seed=1)
    assert 10 in schedule.moves[0]
    truth = run(
        site, np.random.default_rng(1), schedule.moves[70:88], 1, Operation(shifts=((3, 10, 1.0),))
    )
    table = telemetry(site, np.random.default_rng(3), truth).assign(move=truth.moves + 70)
    (event,) = gridmtd.monitor("case14", table, schedule).events
    assert (event["cause"], event["suspect_branches"], event["first"]) == ("tap", [10], 3)


@pytest.mark.slow
def test_a_tap_that_unloads_its_transformer_is_not_taken_for_an_open_line():
    plan = gridmtd.plan("case39", objective="guarantee")
    site, schedule = Field("case39"), gridmtd.schedule("case39", plan, moves=100, seed=1)
    operation = Operation(taps=((10, 21, TAP_STEP), (25, 22, -TAP_STEP)))
    truth = run(site, np.random.default_rng(1), schedule.moves[:45], 1, operation)
    table = telemetry(site, np.random.default_rng(3), truth)
    events = gridmtd.monitor("case39", table, schedule).events
    assert [(e["cause"], e["suspect_branches"][0]) for e in events] == [("tap", 21), ("tap", 22)]
