"""Lost, frozen and late terminal units are named as such, and hide no attack."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from field import USUAL, Field
from ordinary import Telemetry, run, telemetry, units_of

import gridmtd
from gridmtd.formats.grids.matpower_export import to_case

SNAPSHOTS = 72
HALF = tuple(range(1, 15, 2))
HOLDS = [pytest.param(1, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow), 24]


@cache
def world(hold):
    site, plan = Field("case14"), gridmtd.plan("case14")
    schedule = gridmtd.schedule("case14", plan, moves=SNAPSHOTS // hold, seed=1)
    return site, schedule, run(site, np.random.default_rng(1), schedule.moves, hold)


def day(hold, attack=None, **effects):
    site, _, truth = world(hold)
    bias = attack and site.bias(SNAPSHOTS, *attack)
    return telemetry(site, np.random.default_rng(0), truth, Telemetry(**effects), bias)


def monitored(hold, table, **arguments):
    return gridmtd.monitor("case14", table, world(hold)[1], **arguments)


def spans(result):
    return [(e["cause"], e["suspect_buses"], e["first"], e["last"]) for e in result.events]


def sent_by(*buses):
    site = world(24)[0]
    return np.array(site.names)[np.isin(units_of(site)[0] + 1, buses)].tolist()


def left_out(table):
    """How many of each snapshot's readings are not used."""
    snapshots = gridmtd.check("case14", table, world(24)[1], alpha=1e-6).snapshots
    return table.iloc[:, 2:].count(axis=1).to_numpy() - [each["meters_used"] for each in snapshots]


@pytest.mark.parametrize("hold", HOLDS)
def test_each_loss_is_one_event_and_an_attack_beside_it_is_found(hold):
    table = day(hold, (4, 0.1, 30), lost=((10, 60, 7), (10, 50, 8), (20, 25, 12)))
    result = monitored(hold, table)
    both, one, attack = result.events
    assert spans(result)[:2] == [("unobservable", [7, 8], 10, 60), ("readings", [12], 20, 25)]
    assert (both["unobservable_buses"], one["unobservable_buses"]) == ([8], [])
    assert (result.unobservable_buses, result.unanswered) == ((8,), 0)
    assert (attack["cause"], 4 in attack["suspect_buses"]) == ("attack", True)


@pytest.mark.parametrize("number", [0.0, -9999.0])
def test_a_lost_unit_whose_readings_are_filled_in_is_one_event(number):
    table = day(24, (4, 0.1, 30))[:40]
    table.loc[9:, sent_by(5)] = number
    result = monitored(24, table)
    assert spans(result)[0] == ("readings", [5], 10, 40)
    assert "one number stands in" in result.events[0]["text"]
    assert len(result.events) == 2


@pytest.mark.parametrize("form", ["scaled", "joined", "kV", "kV in rows"])
def test_a_placeholder_is_known_through_scales_units_and_sums(form):
    site, rng, meters = world(24)[0], np.random.default_rng(0), None
    table = telemetry(site, rng, run(site, rng, [{}], 10), Telemetry(lost=((5, 10, 4),)))
    names, case = site.names, to_case(gridmtd.load("case14"))
    case = {key: case[key] for key in ("version", "baseMVA", "bus", "gen", "branch")}
    case["bus"][:, 9], volts = 110, [name for name in names if name.startswith("vm:")]
    if form == "scaled":
        scale, offset = np.resize([1 / 110, -1, 0.3], len(names)), np.resize([0, 0.7], len(names))
        meters = pd.DataFrame({"meter": names, "scale": scale, "offset": offset})
        table[names] = (table[names] - offset) / scale
    elif form == "joined":
        case["bus"][3, 2:4] /= 2
        case["bus"] = np.vstack([case["bus"], np.r_[15, case["bus"][3, 1:]]])
        case["branch"] = np.vstack([case["branch"], np.r_[4, 15, 0, 0, 0, case["branch"][-1, 5:]]])
        for kind in ("bus", "q_bus"):
            table[f"{kind}:4"] = table[f"{kind}:15"] = table[f"{kind}:4"] / 2
    else:
        table[volts] *= 110
        table = table.rename(columns={name: f"{name} (kV)" for name in volts})
    if form == "kV in rows":
        table = table.melt(["time", "move"], var_name="tag").sort_values("time")
    grid = gridmtd.load(case)
    result = gridmtd.monitor(grid, table.drop(columns="move").fillna(-9999), meters=meters)
    assert spans(result) == [("readings", [4], 5, 10)]
    assert "one number stands in" in result.events[0]["text"]


def test_a_dead_bus_that_reads_0_is_no_lost_unit():
    table = day(24)[:8]
    table.loc[2:, [*sent_by(8), "from:14", "q_from:14"]] = 0.0
    assert "lost" not in str(monitored(24, table).events)


def test_a_loss_takes_away_or_widens_the_bounds_that_rested_on_it():
    def bounds(result):
        return {each["branch"]: each["bound_mw"] for each in result.false_flow["branches"]}

    protected = [f"from:{branch}" for branch in range(1, 21)]
    whole, result = (
        monitored(24, table[:24], protected_meters=protected, within=10)
        for table in (day(24), day(24, lost=((15, 19, 7), (15, 19, 8))))
    )
    assert [branch for branch, mw in bounds(result).items() if mw is None] == [14]
    assert bounds(result)[15] > 1.2 * bounds(whole)[15]  # its meter is at bus 7
    assert bounds(result)[1] == pytest.approx(bounds(whole)[1], rel=0.05)
    (notice,) = (each for each in result.notices if "false-flow bounds" in each)
    assert "snapshots 15 and 19" in notice
    assert "branch 14 could be tested at times" in notice
    assert "widened most is on branch 15" in notice


def test_blank_cells_and_a_dropped_scan_are_no_event():
    table = day(24, lost=((10, 11, 7), (10, 11, 8)))
    table.iloc[:, 2:] = table.iloc[:, 2:].mask(np.random.default_rng(0).random((72, 122)) < 0.02)
    table.loc[30:, "from:3"] = np.nan
    assert monitored(24, table).events == ()


@pytest.mark.slow
def test_a_meter_that_stays_blank_leaves_the_tests_as_sharp_as_if_it_had_never_been_there():
    table, gone = day(24, (4, 0.05, 30)), ["from:4", "to:4", "from:7", "bus:2"]
    without = monitored(24, table.drop(columns=gone))
    table.loc[5:, gone] = np.nan
    assert monitored(24, table).events[0]["score"] == pytest.approx(
        without.events[0]["score"], rel=0.02
    )


@pytest.mark.parametrize("hold", HOLDS)
def test_a_frozen_unit_is_one_event_even_if_it_is_protected(hold):
    table = day(hold, frozen=((10, 60, 2),))
    result = monitored(hold, table, protected_meters=["from:3", "from:4"])
    assert spans(result) == [("readings", [2], 10, 60)]
    assert "frozen" in result.events[0]["text"]
    assert result.events[0]["unit_fault"] == "frozen"
    assert gridmtd.figures.event_timeline(result).data[1].y[0] == "frozen unit"


def test_a_frozen_unit_is_left_out_from_its_first_repeat():
    table = day(24, frozen=((10, 60, 2), (20, 30, 7), (20, 30, 8)))
    counts = left_out(table)
    assert counts[8:11].tolist() == [0, len(sent_by(2)), len(sent_by(2))]
    assert (counts[25], counts[60]) == (len(sent_by(2, 7, 8)), 0)


def test_a_protected_meter_that_freezes_alone_is_no_attack_and_vouches_for_nothing():
    table = day(24)
    table.loc[20:, "from:1"] = table.loc[19, "from:1"]
    result = monitored(24, table[:24], protected_meters="from:1", within=3)
    assert result.false_flow["branches"][0]["bound_mw"] is None
    assert spans(result) == [("readings", [], 21, 24)]
    assert "from:1 is frozen" in result.events[0]["text"]


@cache
def with_pmus():
    site = Field("case14", kinds=(*USUAL, "va"))
    return site, run(site, np.random.default_rng(1), world(3)[1].moves[:10], 3)


def pmu_day(attack=None, **effects):
    site, truth = with_pmus()
    bias = attack and site.bias(len(truth.moves), *attack)
    return telemetry(site, np.random.default_rng(0), truth, Telemetry(**effects), bias)


@pytest.mark.parametrize("live", [["va:2"], ["va:2", "vm:2"], ["from:4"]])
def test_a_channel_that_goes_on_stays_in_use_and_does_not_clear_its_frozen_unit(live):
    table = pmu_day(frozen=((10, 30, 2),))
    table[live] = pmu_day()[live]
    result = monitored(3, table, protected_meters=["from:3", "from:4"])
    assert spans(result) == [("readings", [2], 10, 30)]
    if live != ["from:4"]:
        last = gridmtd.check("case14", table[:14], world(3)[1], alpha=1e-6).snapshots[-1]
        assert last["meters_used"] == 122 - len(sent_by(2)) + 13 + len(live)


def test_freezing_a_unit_neither_silences_its_protected_meter_nor_hides_an_attack():
    table = pmu_day((4, 0.1, 12), frozen=((10, 30, 2),))
    table["from:4"] = pmu_day()["from:4"]
    result = monitored(3, table, protected_meters="from:4", within=5)
    assert [4 in e["suspect_buses"] for e in result.events if e["cause"] == "attack"] == [True]
    assert result.false_flow["branches"][3]["bound_mw"] is not None


@pytest.mark.parametrize("deadband", [2, 5])
def test_a_deadband_beside_live_pmus_is_not_frozen(deadband):
    table = pmu_day(deadband=deadband)
    table.update(pmu_day().filter(regex="^v[am]:"))
    assert "frozen" not in str(gridmtd.check("case14", table, world(3)[1]).notices)


def test_a_deadband_is_not_a_frozen_unit_and_does_not_hide_one():
    def frozen(table):
        notices = gridmtd.check("case14", table, world(24)[1]).notices
        return [each for each in notices if "frozen" in each]

    (notice,) = frozen(day(24, deadband=2, frozen=((10, 72, 2),)))
    assert notice.startswith("Between snapshots 10 and 72 the terminal unit at bus 2")


def two_islands(**effects):
    """Two copies of case14. The second has buses from 101 and branches from 21, and the effects."""
    case, second = (to_case(gridmtd.load("case14")) for _ in range(2))
    for name, columns in (("bus", 1), ("gen", 1), ("branch", 2)):
        second[name][:, :columns] += 100
        case[name] = np.vstack([case[name], second[name]])
    grid = gridmtd.load({key: case[key] for key in ("version", "baseMVA", "bus", "gen", "branch")})
    site, rng = world(24)[0], np.random.default_rng(2)
    truth = run(site, rng, [{}], 24)
    table, other = (telemetry(site, rng, truth, Telemetry(**each)) for each in ({}, effects))
    added = {}
    for name in site.names:
        kind, number = name.split(":")
        added[name] = f"{kind}:{int(number) + (20 if kind.endswith(('from', 'to')) else 100)}"
    return grid, table.drop(columns="move").join(other[site.names].rename(columns=added))


@pytest.mark.parametrize("is_most", [False, True])
def test_an_island_that_freezes_as_a_whole_is_one_event(is_most):
    grid, table = two_islands(frozen=tuple((10, 24, bus) for bus in range(1, 15)))
    if is_most:
        table = table.drop(columns=sent_by(*range(2, 15)))
    result = gridmtd.monitor(grid, table)
    assert spans(result) == [("readings", list(range(101, 115)), 10, 24)]
    assert "frozen" in result.events[0]["text"]


@pytest.mark.parametrize("deadband", [2, 5])
def test_an_island_behind_a_deadband_is_not_frozen(deadband):
    assert "frozen" not in str(gridmtd.check(*two_islands(deadband=deadband)).notices)


@pytest.mark.parametrize("kind", ["rounded", "noiseless", "set-points"])
def test_sound_readings_that_repeat_are_all_used(kind):
    table = day(24, spread=float(kind != "noiseless"))
    if kind == "rounded":
        table.iloc[:, 2:] = (table.iloc[:, 2:] / (step := 2 * world(24)[0].sigma)).round() * step
    if kind == "set-points":
        table = table.drop(columns=sent_by(8)).assign(**{"vm:8": 1.09, "bus:8": 0.0})
    assert not left_out(table).any()


@pytest.mark.parametrize("hold", HOLDS)
def test_late_units_that_are_not_stated_are_named_and_are_no_attack(hold):
    result = monitored(hold, day(hold, late=HALF))
    (event,) = result.events
    if hold > 1:  # every bus is seen once its units have caught up
        assert result.unobservable_buses == ()
        assert any("While late units caught up" in each for each in result.notices)
    assert (event["cause"], "--settle 1" in event["text"]) == ("readings", True)
    assert {3} <= set(event["suspect_buses"]) <= set(HALF)


@pytest.mark.parametrize("hold", HOLDS[1:])
def test_once_the_delay_is_stated_there_is_no_event(hold):
    result, moves = monitored(hold, day(hold, late=HALF), settle=1), SNAPSHOTS // hold
    assert (result.events, result.unanswered, result.warning) == ((), 0, None)
    assert result.false_flow["fresh_moves"] == moves
    assert any("slower still" in each for each in result.false_flow["assumes"])


@pytest.mark.slow
@pytest.mark.parametrize("settle", [0, 1])
def test_an_attack_among_late_units_is_found(settle):
    events = monitored(3, day(3, (4, 0.1, 30), late=HALF), settle=settle).events
    assert [4 in e["suspect_buses"] for e in events if e["cause"] == "attack"] == [True]


@pytest.mark.slow
def test_a_replay_that_never_catches_up_is_not_excused_as_late():
    table, replayed = day(3), sent_by(*HALF)
    table.loc[3:, replayed] = table[replayed].to_numpy()[:-3]
    snapshots = list(gridmtd.check("case14", table, world(3)[1]).snapshots)
    assert not any("late" in (each["problem"] or "") for each in snapshots[12:])
    events = monitored(3, table).events
    assert "attack" in {each["cause"] for each in events}
    assert not any("--settle" in each["text"] for each in events)


@pytest.mark.slow
def test_moves_that_outpace_the_telemetry_are_said_to():
    result = monitored(1, day(1, late=HALF), settle=1)
    assert [(each["cause"], "too fast" in each["text"]) for each in result.events] == [
        ("untestable", True)
    ]
    assert "too fast" in result.warning


def test_check_skips_the_snapshots_that_settle_and_a_status_that_comes_early():
    table = day(24, late=HALF).assign(**{"status:3": 1})
    table.loc[10:20, "status:3"] = 0  # and the line never opens
    result = gridmtd.check("case14", table, world(24)[1], settle=1, alpha=1e-6)
    statuses = [each["status"] for each in result.snapshots]
    assert [place for place, each in enumerate(statuses) if each == "settling"] == [10, 24, 48]
    assert (result.causes, result.unanswered) == ({"topology": 10}, 0)
    with pytest.raises(gridmtd.InputError, match="settle is -1"):
        gridmtd.check("case14", table, world(24)[1], settle=-1)


@pytest.mark.slow
def test_calibrate_learns_nothing_from_frozen_or_settling_readings():
    table = day(3, late=HALF, frozen=((10, 60, 2),), unmetered=(12, 13))
    calibration = gridmtd.calibrate("case14", table, world(3)[1], settle=1)
    assert (calibration.looks_attacked, calibration.snapshots_used) == (False, 49)
    assert calibration.misfit_after == pytest.approx(1, abs=0.1)
    assert any("bus 2" in each and "frozen" in each for each in calibration.notices)


def test_gaps_in_time_are_named_in_a_few_notices():
    table = day(24).iloc[np.r_[:20, 50:72]]
    for result in (monitored(24, table), gridmtd.check("case14", table, world(24)[1])):
        (notice,) = (each for each in result.notices if "gap" in each)
        assert "30 scans between 2026-03-02T00:19:00 and 2026-03-02T00:50:00" in notice
    assert monitored(24, table).events == ()
    table = day(24).assign(time=np.arange(72) + np.arange(72) // 8 * 100)
    notices = [each for each in monitored(24, table).notices if "gap" in each]
    assert (len(notices), notices[-1]) == (6, "The readings have 3 more gaps in time.")
