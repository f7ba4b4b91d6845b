import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from field import Field

import gridmtd
from gridmtd.monitoring.sequential.events import EventLog, Observation


@pytest.fixture(scope="module")
def worn(plan118):
    field, schedule = (
        Field("case118", wear=2),
        gridmtd.schedule("case118", plan118, moves=8, seed=0),
    )
    rng = np.random.default_rng(0)
    history = field.read_day(rng, schedule.moves, field.day(rng, schedule.moves, 25))
    calibration = gridmtd.calibrate("case118", history, schedule)
    return field, calibration, field.voltages(rng, np.arange(120) / 400, plan118.move)


def watch(worn, plan, table):
    return gridmtd.monitor("case118", table, plan, calibration=worn[1]).events


@pytest.mark.slow
def test_a_clean_worn_grid_with_gaps_gives_no_event(worn, plan118):
    rng = np.random.default_rng(1)
    table = worn[0].read(rng, np.tile(worn[2], (10, 1)), plan118.move)
    table = table.mask(rng.random(table.shape) < 0.01)
    assert watch(worn, plan118, table) == ()
    assert (
        gridmtd.monitor("case118", table[:300], plan118, model_error=3, meter_error=0.5).events
        == ()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bus", "rad"), [(5, 0.02), (49, -0.02), (77, 0.02), (23, 0.1), (100, -0.3)]
)
def test_a_lasting_attack_is_one_event_with_its_time_place_and_size(worn, plan118, bus, rad):
    field, _, voltages = worn
    bias, rng = field.bias(120, bus, rad, 31, 80), np.random.default_rng(bus)
    table = field.read(rng, voltages, plan118.move, bias=bias)
    (event,) = watch(worn, plan118, table.mask(rng.random(table.shape) < 0.01))
    assert (event["cause"], bus in event["suspect_buses"]) == ("attack", True)
    assert (event["first"], event["last"]) == pytest.approx((31, 80), abs=4)
    assert 31 <= event["raised"] <= 60
    if event["suspect_buses"] == [bus]:
        assert event["bias_rad"] == pytest.approx(rad, rel=0.25)
        table = field.grid.branches
        stiffest = (
            100
            / (table.x_pu * np.where(table.tap, table.tap, 1))[
                (field.ends == bus - 1).any(axis=0)
            ].min()
        )
        assert event["mw"] == pytest.approx(abs(rad) * stiffest, rel=0.25)


@pytest.mark.slow
def test_faults_that_overlap_are_told_apart(worn, plan118):
    (field, _, voltages), rng, move = worn, np.random.default_rng(2), plan118.move
    bias = field.bias(120, 49, 0.08, 11, 100) + field.bias(120, 12, -0.03, 41, 90)
    opened = field.voltages(rng, np.arange(60, 80) / 400, move, [141])
    table = field.read(rng, voltages, move, bias=bias)
    table[60:80] = field.read(rng, opened, move, [141], bias[60:80]).to_numpy()
    table.loc[19:69, "q_to:120"] += 3
    table.loc[29:31, "bus:100"] += 500
    table.loc[110:114] = table.loc[109].to_numpy()
    events = watch(worn, plan118, table)
    assert [(e["cause"], pytest.approx((e["first"], e["last"]), abs=4)) for e in events] == [
        ("attack", (11, 100)),
        ("meter", (20, 70)),
        ("meter", (30, 32)),
        ("attack", (41, 90)),
        ("topology", (61, 80)),
        ("readings", (111, 115)),
    ]
    assert (49 in events[0]["suspect_buses"], 12 in events[3]["suspect_buses"]) == (True, True)
    assert [events[i]["suspect_meters"][0]["meter"] for i in (1, 2)] == ["q_to:120", "bus:100"]
    assert events[4]["suspect_branches"][0] == 141


@pytest.mark.slow
def test_a_reported_outage_on_a_calibrated_grid_is_no_event(worn, plan118):
    rng = np.random.default_rng(3)
    for branch in (8, 38, 96):
        table = worn[0].snapshots(rng, 40, plan118.move, [branch])
        assert (
            watch(worn, plan118, table.join(pd.Series(0, table.index, name=f"status:{branch}")))
            == ()
        )


def test_a_device_that_stays_stuck_through_several_moves_is_one_event(plan118):
    field, rng = Field("case118"), np.random.default_rng(4)
    schedule = gridmtd.schedule("case118", plan118, moves=4, seed=1)
    flows = plan118.to_frame("flows").after_mw.abs()
    branch = max(  # a ratio that is drawn near 1 cannot show that the device is stuck there
        plan118.move, key=lambda k: flows[k - 1] * min(abs(m[k] - 1) for m in schedule.moves[1:])
    )
    true = [schedule.moves[0], *({**move, branch: 1.0} for move in schedule.moves[1:])]
    (event,) = gridmtd.monitor(
        "case118", field.read_day(rng, true, field.day(rng, true, 12)), schedule
    ).events
    assert (event["cause"], event["suspect_branches"]) == ("device", [branch])
    assert (event["first"], event["last"]) == (13, 48)


def test_an_open_line_too_light_for_one_snapshot_is_not_an_attack(plan14):
    field, rng = Field("case14"), np.random.default_rng(5)
    table = pd.concat([field.snapshots(rng, 40, plan14.move, out) for out in ((), (18,))])
    (event,) = gridmtd.monitor("case14", table, plan14).events
    assert (event["cause"], event["suspect_branches"]) == ("topology", [18])


@pytest.mark.slow
def test_false_events_stay_within_the_stated_rate(plan14, tmp_path):
    rng = np.random.default_rng(6)
    values = gridmtd.measurement_matrix("case14", plan14) @ np.zeros(13) + rng.normal(
        size=(8000, 54)
    )
    assert 0 < len(gridmtd.monitor("case14", values, plan14, false_event_every=200).events) <= 40


def test_an_event_on_standard_input_is_printed_before_the_input_ends(plan14, tmp_path):
    field = Field("case14")
    gridmtd.save(plan14, tmp_path / "p.json")
    table = field.snapshots(np.random.default_rng(7), 8, plan14.move, bias=field.bias(8, 4, 0.2, 5))
    command = [
        sys.executable,
        "-m",
        "gridmtd",
        "monitor",
        "case14",
        "-",
        "--plan",
        tmp_path / "p.json",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        run.stdin.write(table[:5].to_csv(index=False, lineterminator="\n"))
        run.stdin.flush()
        assert run.stdout.readline().startswith("EVENT at snapshot 5: attack")
        assert "1 event in 5 snapshots" in run.communicate()[0]
    assert run.returncode == 1


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_simulated_worn_grid_injects_nothing_where_it_has_no_load(plan14, model, tmp_path):
    """Bus 7 has no load or generator, whatever the errors in the branches beside it."""
    worn = {"model_error": 10, "load": "daily", "sigma_mw": 0.001, "attack_buses": 0, "seed": 0}
    gridmtd.simulate("case14", plan14, model=model, trials=4, readings=tmp_path / "r.csv", **worn)
    assert pd.read_csv(tmp_path / "r.csv")["bus:7"].abs().max() < 0.01


@pytest.mark.slow
def test_a_simulated_day_comes_back_as_its_truth(command, plan14, write):
    gridmtd.save(gridmtd.schedule("case14", plan14, moves=4, min_move=0.1, seed=0), "s.json")
    write(
        "kind,where,first,last,size\nattack,4,21,60,0.05\noutage,5,70,90,\nopen,4,121,140,\nmeter,vm:3,161,170,0.1\n",
        "e.csv",
    )
    day = "simulate case14 --plan s.json --model ac --load daily --model-error 3 --trials 200"
    assert command(f"{day} --seed 1 --readings h.csv").exit_code == 0
    assert command(f"{day} --seed 2 --events e.csv --readings d.csv --truth t.csv").exit_code == 0
    assert command("calibrate case14 h.csv --plan s.json --out c.json").exit_code == 0
    assert command("monitor case14 h.csv --plan s.json --calibration c.json").exit_code == 0
    run = command("monitor case14 d.csv --plan s.json --calibration c.json --json")
    found, truth = pd.DataFrame(json.loads(run.stdout)["events"]), pd.read_csv("t.csv")
    assert (run.exit_code, list(found.cause)) == (1, ["attack", "topology", "meter"])
    assert found[["first", "last"]].to_numpy() == pytest.approx(
        truth.loc[[0, 2, 3], ["first", "last"]].to_numpy(), abs=2
    )
    assert found.first_time[1] == "2026-01-01 14:24:00"
    assert "note" not in pd.read_csv("d.csv")
    assert truth[truth.kind == "x_error"]["size"].std() == pytest.approx(3, abs=1)


@pytest.mark.parametrize("rad", [0.15, -0.25])
def test_what_linearising_a_large_attack_leaves_over_is_no_second_event(plan14, rad):
    field = Field("case14")
    table = field.snapshots(
        np.random.default_rng(0), 40, plan14.move, bias=field.bias(40, 2, rad, 6)
    )
    assert [event["cause"] for event in gridmtd.monitor("case14", table, plan14).events] == [
        "attack"
    ]


@pytest.mark.parametrize(("score", "first"), [(7, 20), (70, 3)])
def test_a_faint_late_mark_of_an_attack_does_not_move_its_start(score, first):
    log = EventLog(now=19).advanced("")
    log, clear = log.reported(Observation("attack", "shifted", [9], score=100))
    meters = [{"meter": "q_from:8"}]
    mark = Observation("attack", "contradicted", suspect_meters=meters, score=score)
    log, late = log.advanced("").reported(mark, 3)
    log, number = log.joined([clear, late], None)
    assert log.events[number].first == first


def test_an_event_that_turns_out_to_be_part_of_another_is_joined_to_it():
    stuck = Observation("device", "stuck", suspect_branches=[5])
    off = Observation("meter", "off", suspect_meters=[{"meter": "q_from:5"}])
    log, _ = EventLog().advanced("").reported(stuck)
    log, beside = log.advanced("").reported(off)
    log, number = log.advanced("").updated(beside, stuck)
    joined = log.events[number]
    assert (len(log.events), joined.first, joined.last) == (1, 1, 3)
