"""Events scored against a truth, and the file that holds it."""

import io

import pandas as pd
import pytest
from days import event, secret_moves

import gridmtd
from gridmtd.cli.truth_summary import truth_text
from gridmtd.formats.tables.truth_tables import read_truth
from gridmtd.studies.attackers import ATTACKERS
from gridmtd.studies.incident_scores import score_events

CASE14, KINDS = gridmtd.load("case14"), list(ATTACKERS)


def found(first, raised, last, cause="attack", buses=(), branches=(), meter=None):
    suspects = {"suspect_buses": list(buses), "suspect_branches": list(branches)}
    meters = {"suspect_meters": [{"meter": meter}] * bool(meter)}
    return {"first": first, "raised": raised, "last": last, "cause": cause} | suspects | meters


def scored(rows, *events):
    """With a fresh move every five snapshots."""
    truth = read_truth(CASE14, pd.DataFrame(rows), KINDS).incidents
    return score_events(CASE14, truth, events, range(1, 200, 5))


def column(score, key):
    return [each[key] for each in score["incidents"]]


def test_each_kind_is_matched_by_its_own_cause_and_place():
    rows = [
        event("attack", 4, 11, 30),
        event("meter", "From: 7", 41, 50),
        event("open", 5, 61, 70),
        event("stuck", 9, 81, 90),
        event("outage", 3, 101, 110),
        event("scale", "2 3", 121, 130),
    ]
    score = scored(
        rows,
        found(12, 17, 30, buses=[5, 4]),
        found(41, 41, 50, "meter", meter="from:7"),
        found(60, 62, 70, "topology", branches=[6]),
        found(81, 86, 90, "ambiguous", branches=[9]),
        found(101, 101, 110, "topology", branches=[3]),
        found(121, 121, 130, "failed"),
    )
    assert (score["caught"], score["missed"]) == (4, 1)
    assert column(score, "delay_snapshots") == [7, 1, 2, 6, None]
    assert column(score, "delay_moves") == [2, 1, 1, 2, None]
    assert column(score, "right_cause") == [True, True, True, False, None]
    assert column(score, "right_place") == [True, True, False, True, None]
    assert [each["raised"] for each in score["false_events"]] == [101]
    text = " ".join(truth_text(score).split())
    assert "4 of 5 incidents; 3 with the right cause, and 3 at the right place" in text
    assert text.index("MISSED") < text.index("topology, misplaced")


def test_an_event_for_a_fault_does_not_catch_the_attack_beside_it():
    rows = [event("meter", "to:2", 1, 50), event("attack", 9, 11, 30)]
    score = scored(rows, found(1, 15, 50, "meter", meter="to:2"))
    assert (column(score, "caught"), score["false_events"]) == ([True, False], [])


def test_an_event_from_before_an_attack_is_false_and_one_from_after_is_late():
    score = scored([event("attack", 4)], found(5, 8, 20, buses=[4]))
    assert (score["caught"], len(score["false_events"])) == (0, 1)
    assert column(scored([event("attack", 4)], found(11, 33, 33, buses=[4])), "raised") == [33]


def test_an_event_that_runs_on_into_a_second_attack_gives_it_no_delay():
    rows = [event("attack", 4, 1, 10), event("attack", 4, 21, 30), event("attack", 9, 22, 30)]
    score = scored(rows, found(1, 2, 30, buses=[4]))
    assert column(score, "caught") == [True, True, False]
    assert column(score, "delay_snapshots") == [2, None, None]


@pytest.mark.parametrize(
    ("place", "is_right"),
    [({"branches": [16]}, True), ({"buses": [14]}, True), ({"branches": [1, 16]}, False)],
)
def test_an_attack_that_spreads_is_placed_by_its_false_flow(place, is_right):
    row = event("group", 4, false_flow_mw=20, false_flow_branch=17, falsified_branches="17 16")
    assert column(scored([row], found(11, 11, 30, **place)), "right_place") == [is_right]


def test_a_truth_comes_back_as_it_was_written(tmp_path):
    rows = pd.DataFrame([event("scale", "2 3 4", mw=10), event("meter", "to:3", size=4)])
    for name in ("t.csv", "t.xlsx"):
        given = {"events": rows, "trials": 30, "model_error": 2, "truth": tmp_path / name}
        run = gridmtd.simulate(CASE14, **given)
        truth = read_truth(CASE14, tmp_path / name, KINDS)
        for each, wanted in zip(truth.incidents, run.incidents, strict=True):
            assert each.record() == pytest.approx(wanted)
        assert truth.trials == 30
    with pytest.raises(gridmtd.InputError, match=r"row 2.*truth of case14 #\w+, whose buses"):
        read_truth(gridmtd.load("case30"), tmp_path / "t.csv", KINDS)


def test_a_lasting_attack_of_plain_trials_is_one_incident_and_a_clean_run_has_none(tmp_path):
    gridmtd.simulate(CASE14, buses=[4, 9], trials=7, truth=tmp_path / "t.csv")
    incidents = [each.incident for each in read_truth(CASE14, tmp_path / "t.csv", KINDS).incidents]
    assert [(each.where, each.first, each.last) for each in incidents] == [("4", 1, 7), ("9", 1, 7)]
    gridmtd.simulate(CASE14, attack_buses=0, trials=7, truth=tmp_path / "t.csv")
    truth = read_truth(CASE14, tmp_path / "t.csv", KINDS)
    assert (truth.incidents, truth.trials) == ([], 7)


@pytest.fixture
def day(tmp_path):
    """The arguments of `monitor` for a day with one attack that shows and one that does not."""
    table, _ = secret_moves(CASE14, [1, 4, 7, 9], 10)
    rows = [event("attack", 2, 11, 28, mw=400), event("rewrite", 9, 31, 40, mw=40)]
    files = {"readings": tmp_path / "day.csv", "truth": tmp_path / "truth.csv"}
    gridmtd.simulate(CASE14, table, events=pd.DataFrame(rows), trials=40, seed=1, **files)
    return files | {"case": CASE14, "plan": table}


def test_the_monitor_scores_a_simulated_day(day):
    run = gridmtd.monitor(**day)
    caught, missed = run.truth["incidents"]
    assert (caught["right_cause"], caught["right_place"], missed["caught"]) == (True, True, False)
    assert caught["raised"] == run.events[0]["raised"]
    assert caught["delay_moves"] == (caught["raised"] - 1) // 4 - 1  # snapshot 11 is in the third
    assert missed["false_flow_mw"] == pytest.approx(40, rel=0.1)
    assert run.truth["false_events"] == []
    assert run.to_frame("incidents")["caught"].tolist() == [True, False]


def test_the_truth_of_another_run_is_refused_before_any_event(day):
    raised, shorter = [], pd.read_csv(day["readings"])[:30]
    with pytest.raises(gridmtd.InputError, match="run of 40 snapshots, but the readings have 30"):
        gridmtd.monitor(**day | {"readings": shorter}, on_event=raised.append)
    assert raised == []
    stream = io.StringIO(shorter.to_csv(index=False))  # which can be counted only as it is read
    with pytest.raises(gridmtd.InputError, match="but the readings have 30"):
        gridmtd.monitor(**day | {"readings": stream})


def test_a_truth_that_is_written_by_hand_gets_a_notice(day):
    run = gridmtd.monitor(**day | {"truth": pd.DataFrame([event("attack", 4, 11, 20)])})
    assert run.truth["caught"] == 1
    assert "may be of another run" in " ".join(run.notices)
    with pytest.raises(gridmtd.InputError, match="from snapshot 50, but the readings have 40"):
        gridmtd.monitor(**day | {"truth": pd.DataFrame([event("attack", 4, 50, 60)])})


def test_an_event_that_only_overruns_into_the_next_incident_does_not_catch_it():
    rows = [event("attack", 4, 11, 30), event("attack", 4, 33, 60)]
    assert column(scored(rows, found(12, 17, 33, buses=[4])), "caught") == [True, False]
    assert column(scored(rows, found(12, 17, 55, buses=[4])), "caught") == [True, True]


def test_taps_on_a_real_grid_are_not_false_and_catch_no_attack_elsewhere():
    truth = read_truth(CASE14, pd.DataFrame([event("attack", 2, 11, 30)]), KINDS).incidents
    taps = [found(at, at, at + 2, "tap", branches=[10]) for at in (3, 15, 40)]
    score = score_events(CASE14, truth, taps, [1], is_simulated=False)
    assert (score["caught"], score["false_events"], score["unscored_events"]) == (0, [], {"tap": 3})
    assert "tap 3, which a truth file cannot list" in truth_text(score)
    assert len(score_events(CASE14, truth, taps, [1])["false_events"]) == 2
