"""The test of every branch, on readings and attacks that owe nothing to our own models."""

import json

import pytest
from dense_bounds import stated
from promise_trials import World

import gridmtd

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
