"""The test of every branch, on readings and attacks that owe nothing to our own models."""

import json

import numpy as np
import pandas as pd
import pytest
from dense_bounds import stated
from promise_trials import World
from reference import dense_h

import gridmtd
from gridmtd.monitoring.branches import flow_sums
from gridmtd.monitoring.branches.branch_tests import BranchTests, Family
from gridmtd.monitoring.secret.schedule_draws import schedule_draws

KNOWN = "bound_if_move_known_mw"


@pytest.fixture(scope="module")
def defence():
    plan = gridmtd.plan("case14", closing_meters=True)
    protected = list(plan.closing_meters)
    return gridmtd.schedule("case14", plan, moves=80, seed=0, protected_meters=protected), protected


@pytest.fixture
def dc(defence):
    return World("case14", *defence)


@pytest.fixture(scope="module")
def worn(defence):
    world = World("case14", *defence, ac=True, wear=1)
    world.calibrate(80)
    return world


def test_a_quiet_run_vouches_for_what_the_schedule_promised(dc):
    result = dc.monitor(dc.table(dc.places(40)))
    assert result.events == ()
    assert dc.schedule.false_flow.keys() - result.false_flow.keys() <= {"scalable_regions"}
    assert stated(result) == pytest.approx(stated(dc.schedule), rel=0.1)
    assert stated(result, KNOWN) == pytest.approx(stated(dc.schedule, KNOWN), rel=0.02)
    assert (result.false_flow["fresh_moves"], result.false_flow["meters_to_close"]) == (40, 0)
    assert "Each device made its moves" in " ".join(result.false_flow["assumes"])


def test_an_event_gives_the_line_the_false_flow_and_the_corrected_one(dc):
    branch, places = int(stated(dc.schedule).argmax()) + 1, dc.places(50)
    mw = -2 * stated(dc.schedule).max()
    added = dc.attack("quietest", branch, mw, places)
    added[:10] = 0
    (event,) = dc.monitor(dc.table(places, added)).events
    true_mw = dc.true[places[10:], dc.names.index(f"from:{branch}")].mean()
    error = event["corrected_flow_error_mw"]
    assert (event["cause"], event["suspect_branches"][0]) == ("attack", branch)
    assert (event["first"], event["last"]) == pytest.approx((11, 50), abs=4)
    assert event["false_flow_mw"] == pytest.approx(mw, abs=3 * error)
    assert event["corrected_flow_mw"] == pytest.approx(true_mw, abs=3 * error)
    assert error < abs(mw) / 6
    assert dc.grid.branch_label(branch) in event["text"]


def test_the_summary_and_the_json_say_which_lines_are_not_vouched_for(command, dc):
    dc.table(dc.places(30)).to_csv("r.csv", index=False)
    gridmtd.save(dc.schedule, "s.json")
    line = "monitor case14 r.csv --plan s.json --protected-meters none"
    bounds = json.loads(command(f"{line} --json").stdout)["false_flow"]
    said = " ".join(command(line).stdout.split())
    assert bounds["unbounded_branches"] == 13  # as the plan has without its meters
    assert "cannot vouch for 13 of the 20 lines" in said
    assert "through 30 fresh moves, would have been caught 95 times in 100" in said
    assert bounds["worst_mw"] is None


def causes(events):
    return [event["cause"] for event in events]


def caught(world, result, kind, trials):
    """How many attacks at the bound raise one, each on a branch that is drawn afresh."""
    bounds = stated(result, KNOWN if kind == "known" else "bound_mw")
    lines = world.rng.choice(np.flatnonzero(np.isfinite(bounds)), trials)
    return sum("attack" in causes(world.trial(kind, line + 1, bounds[line])) for line in lines)


@pytest.mark.slow
def test_attacks_at_the_stated_bound_are_caught_in_dc(dc):
    """At 95 in 100, more than 5 of 45 are missed in 2 runs of 100."""
    kinds = ("quietest", "same", "fresh", "dither", "known")
    assert sum(caught(dc, dc.schedule, kind, 9) for kind in kinds) >= 40


@pytest.mark.slow
def test_attacks_at_the_vouched_bound_are_caught_in_worn_ac(worn):
    quiet = worn.monitor(worn.table(worn.places(60)))
    assert quiet.events == ()
    assert 1 < np.median(stated(quiet) / stated(worn.schedule)) < 1.3
    assert sum(caught(worn, quiet, kind, 6) for kind in ("quietest", "fresh", "known")) >= 15


@pytest.mark.slow
@pytest.mark.parametrize("world", ["dc", "worn"])
def test_noise_gives_each_line_the_variance_that_its_test_takes(world, request, monkeypatch):
    world, seen, evidence = request.getfixturevalue(world), {}, BranchTests.evidence

    def noted(tests, family, *rest):
        found = evidence(tests, family, *rest)
        seen.setdefault(family, []).append(found[0])
        return found

    monkeypatch.setattr(BranchTests, "evidence", noted)
    for _ in range(2):
        world.monitor(world.table(world.places(80)))
    for family, rows in seen.items():
        total = np.sum(rows, axis=0)
        lasting = flow_sums.lasting_variance(np.array(rows)).sum(axis=0)
        tested = total[flow_sums.TESTED] > 0
        ratios = total[flow_sums.SQUARED, tested] / (total[flow_sums.NOISE] + lasting)[tested]
        assert tested.sum() == (20 if family == Family.SECRET else 6)
        assert ratios == pytest.approx(1, abs=0.45)
        assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_an_attack_that_scatters_its_evidence_is_caught_by_its_squares(dc, monkeypatch):
    """Two snapshots in five have it reversed, so that the sum stays under the threshold."""
    branch = next(k for k in dc.moves[0] if stated(dc.schedule)[k - 1] > 8)
    places = dc.places(30)
    signs = np.resize([1, -1, 1, -1, 1], 30)
    added = dc.attack("quietest", branch, stated(dc.schedule)[branch - 1], places)
    table = dc.table(places, 1.7 * added * signs[:, None])
    assert any(event["false_flow_mw"] for event in dc.monitor(table).events)
    monkeypatch.setattr(BranchTests, "scores", BranchTests.mean_scores)
    assert not any(event["false_flow_mw"] for event in dc.monitor(table).events)


def test_only_the_first_snapshot_under_a_fresh_move_counts_as_secret(defence):
    """The attacker knows each move from its second snapshot, and when it comes round again."""
    world = World("case14", defence[0])
    places, bus = world.places(20).repeat(4), 3
    added = 0.05 * np.array([world.jacobian(place)[:, bus] for place in places])
    knowing = world.table(places, added)
    added[::4] = 0.05 * dense_h(world.grid, {}, world.names)[:, bus]
    late = world.monitor(pd.concat([world.table(places, added), knowing]))
    (event,) = late.events
    assert (event["cause"], late.false_flow["fresh_moves"]) == ("attack", 20)
    ends = world.grid.branch_record(event["suspect_branches"][0])
    assert bus + 1 in (ends["from_bus"], ends["to_bus"])
    assert "only 20 of the 30 fresh moves" in " ".join(late.false_flow["assumes"])


@pytest.mark.parametrize("then", [np.arange(30), np.full(30, 29)], ids=["reused", "held"])
def test_devices_do_not_vouch_for_a_run_that_outlasts_its_fresh_moves(dc, then):
    """An attack at the schedule's bound would pass in all that follows them."""
    result = dc.monitor(dc.table(np.r_[np.arange(30), then]))
    assert stated(result) == pytest.approx(stated(result, KNOWN))
    assert result.false_flow["unbounded_branches"] > 0 < result.false_flow["meters_to_close"]
    assert "Snapshots 31 to 60 had no fresh move" in " ".join(result.notices)


def test_a_window_of_too_few_moves_for_the_devices_gets_a_notice(dc):
    result = dc.monitor(dc.table(np.arange(6)), within=1)
    assert "Devices vouch for no line within 1 move," in " ".join(result.notices)
    assert stated(result) == pytest.approx(stated(result, KNOWN))


def test_under_one_fixed_move_only_protected_meters_vouch(dc, defence):
    table = dc.table(np.zeros(30, dtype=int)).drop(columns="move")
    bare = gridmtd.monitor("case14", table, dc.moves[0])
    assert (bare.false_flow["unbounded_branches"], bare.false_flow["fresh_moves"]) == (20, 0)
    result = gridmtd.monitor("case14", table, dc.moves[0], protected_meters=defence[1])
    assert stated(result) == pytest.approx(stated(dc.schedule, KNOWN), rel=0.1)
    assert result.threshold > bare.threshold  # the branch tests have taken their false events
    longer = dc.monitor(dc.table(dc.places(30)), within=10)
    assert stated(longer, KNOWN) == pytest.approx(3**0.5 * stated(dc.schedule, KNOWN), rel=0.02)


def test_a_blank_protected_meter_weakens_what_is_vouched_for(dc, defence):
    name = defence[1][0]
    line, table = int(name.partition(":")[2]) - 1, dc.table(dc.places(45))
    whole = stated(dc.schedule, KNOWN)[line]
    table.loc[10:24, name] = np.nan
    assert stated(dc.monitor(table), KNOWN)[line] == pytest.approx(2**0.5 * whole, rel=0.05)
    table.loc[10:, name] = np.nan
    result = dc.monitor(table)
    assert (result.events, stated(result)[line]) == ((), np.inf)
    assert result.false_flow["meters_to_close"] == 1


@pytest.mark.slow
def test_a_plans_stated_errors_are_recalled_and_their_bound_is_kept(defence):
    """The secret test takes off each device's recent mean, or the errors would scatter it."""
    errors = {"model_error": 3, "meter_error": 0.5}
    given = {"moves": 60, "seed": 1, "protected_meters": defence[1], **errors}
    schedule = gridmtd.schedule("case14", gridmtd.plan("case14"), **given)
    world = World("case14", schedule, defence[1], ac=True, wear=3)
    table = world.table(world.places(45))
    result = world.monitor(table)
    assert result.events == ()
    assert "this uses --model-error 3, --meter-error 0.5" in " ".join(result.notices)
    assert np.median(stated(result) / stated(schedule)) == pytest.approx(1.25, abs=0.25)
    trials = [world.trial("quietest", k, stated(result)[k - 1]) for k in schedule.moves[0]]
    assert sum("attack" in causes(events) for events in trials) >= 6  # of the 7 devices' lines
    assert "which this does not use" in " ".join(
        gridmtd.check("case14", table[:1], schedule).notices
    )


@pytest.mark.slow
def test_stated_errors_widen_the_bound_and_raise_no_event(defence):
    world = World("case14", *defence, ac=True, wear=2)
    result = world.monitor(world.table(world.places(40)), model_error=3, meter_error=0.5)
    assert result.events == ()
    assert (stated(result, KNOWN) >= stated(world.schedule, KNOWN)).all()
    assert np.median(stated(result) / stated(world.schedule)) > 1.2


@pytest.mark.slow
def test_a_faulty_meter_beside_a_protected_one_keeps_its_cause_and_hides_no_attack(dc, defence):
    beside, places = defence[1][0].replace("from", "to"), dc.places(40)
    line = int(stated(dc.schedule).argmax())
    attack = dc.attack("quietest", line + 1, 1.5 * stated(dc.schedule)[line], places)
    for added, expected in ((None, ["meter"]), (attack, ["attack", "meter"])):
        table = dc.table(places, added)
        table[beside] += 5
        assert sorted(causes(dc.monitor(table).events)) == expected


@pytest.mark.parametrize("ratio", [1.0, 1.14])
def test_a_device_that_stays_stuck_under_fresh_moves_is_no_attack(dc, ratio):
    """No one snapshot shows it, and it looks like a false flow on a line that carries none."""
    flows = abs(dc.true.mean(axis=0))[[dc.names.index(f"from:{k}") for k in dc.moves[0]]]
    branch = list(dc.moves[0])[
        abs(flows / stated(dc.schedule)[np.array(list(dc.moves[0])) - 1] - 2).argmin()
    ]
    for place in range(10, 50):
        dc.clean[place] = dc._dc_readings({**dc.moves[place], branch: ratio})
    result = dc.monitor(dc.table(np.arange(50)))
    assert [(e["cause"], e["suspect_branches"]) for e in result.events] == [("device", [branch])]
    assert stated(result)[branch - 1] > 1.5 * stated(dc.schedule)[branch - 1]


def test_an_attack_that_stops_ends_its_event_and_the_next_gets_its_own(dc):
    bounds, places = stated(dc.schedule, KNOWN), np.tile(dc.places(50), 2)
    first, second = np.flatnonzero(np.isfinite(bounds))[[0, -1]]
    added = np.zeros((100, dc.writable.sum()))
    added[5:25] = dc.attack("known", first + 1, 3 * bounds[first], places[5:25])
    added[70:] = dc.attack("known", second + 1, 3 * bounds[second], places[70:])
    events = dc.monitor(dc.table(places, added)).events
    assert [event["suspect_branches"][0] for event in events] == [first + 1, second + 1]
    spans = [(event["first"], event["last"]) for event in events]
    assert spans == [pytest.approx((6, 25), abs=3), pytest.approx((71, 100), abs=3)]


@pytest.mark.parametrize("within", [1, 30, 200])
def test_the_sums_are_those_of_the_latest_snapshots_in_flat_memory(within):
    values, sums = np.random.default_rng(0).normal(size=(1000, 9, 2)), flow_sums.FlowSums()
    for number, evidence in enumerate(values, start=1):
        sums = sums.added(number, evidence, within)
        start = sums.start(within)
        length = number - sums.counts[start]
        assert min(within, number) <= length <= 1.04 * within
        assert sums.firsts[start] == number - length + 1
        assert len(sums.totals) <= 90
    assert sums.since(start) == pytest.approx(values[-length:].sum(axis=0))


def test_devices_that_move_together_are_found_in_the_schedule():
    grid, ratios = gridmtd.load("case14"), np.random.default_rng(0).choice([0.8, 1.2], (60, 5))
    ratios[:, 3] = 2 - ratios[:, 1]
    ratios[:, 4] = 1.1
    moves = gridmtd.Move.of_table([1, 3, 5, 7, 9], ratios)
    draws = schedule_draws(dict(enumerate(moves, start=1)), grid.network)
    ((places, correlation),) = draws.groups
    assert (draws.lines.tolist(), places.tolist()) == ([0, 2, 4, 6], [1, 3])
    assert correlation[0, 1] == pytest.approx(-1)


def test_a_protected_meter_that_dies_is_one_attack_and_no_stuck_device(defence):
    world = World("case14", defence[0], ["bus:9", "from:7"], ac=True)
    table = world.table(world.places(24))
    table.loc[8:, "bus:9"] = 0
    (event,) = world.monitor(table).events
    assert (event["cause"], event["first"], event["last"]) == ("attack", 9, 24)
    assert "contradict the protected meter bus:9" in event["text"]


@pytest.mark.parametrize("times", [4, 12])
def test_a_large_attack_does_not_hide_behind_faulty_meters(defence, times):
    """In any one snapshot, the meters on a device's line could be blamed for its false flow."""
    world = World("case14", *defence, seed=times)
    bounds = stated(world.schedule)
    for branch in list(world.moves[0])[:4]:
        events = world.trial("quietest", branch, times * bounds[branch - 1], moves=10)
        (event,) = [each for each in events if each["cause"] in ("attack", "meter")]
        assert (event["cause"], branch in event["suspect_branches"]) == ("attack", True)
        assert event["last"] - event["first"] >= 6


def test_one_guess_of_the_move_on_a_light_line_does_not_pass_for_a_stuck_device(dc):
    """Both leave a flow that does not follow the secret, but only the attack changes that flow."""
    for branch in (12, 18, 20):
        events = dc.trial("same", branch, 1.5 * stated(dc.schedule)[branch - 1])
        (attack,) = [event for event in events if event["cause"] == "attack"]
        assert branch in attack["suspect_branches"]


def test_an_attack_whose_start_is_timed_late_does_not_become_a_stuck_device(dc):
    """It follows the moves at first, so the snapshots just before the event have its flow too."""
    places = dc.places(70)
    added = dc.attack("quietest", 20, 30, places)
    added[:45], added[:25] = dc.attack("known", 20, 30, places)[:45], 0
    assert causes(dc.monitor(dc.table(places, added)).events) == ["attack"]


def test_a_false_flow_is_not_also_a_phase_shift_in_its_loop(dc):
    places = dc.places(80)
    added = dc.attack("quietest", 18, 30, places)
    added[:45], added[:25] = dc.attack("known", 18, 30, places)[:45], 0
    assert causes(dc.monitor(dc.table(places, added)).events) == ["attack"]


@pytest.mark.parametrize("branch", [8, 11])
def test_no_line_is_called_further_out_on_the_luck_of_one_move(dc, branch):
    places = dc.places(1)
    added = dc.attack("quietest", branch, 100, places)
    (event,) = dc.monitor(dc.table(places, added)).events
    assert "further out" not in event["text"]


def test_an_event_also_names_a_line_that_is_much_further_out_than_the_clearest(dc):
    bounds, places = stated(dc.schedule), dc.places(40)
    tight, wide = int(bounds.argmin()) + 1, int(bounds.argmax()) + 1
    added = dc.attack("quietest", tight, 4 * bounds.min(), places)
    added = added + dc.attack("quietest", wide, 1.5 * bounds.max(), places)
    texts = " ".join(each["text"] for each in dc.monitor(dc.table(places, added)).events)
    assert f"{dc.grid.branch_label(wide)} is further out, by about +" in texts
