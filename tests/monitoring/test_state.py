import io
import os
import pickle
import threading
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from feeds import PROTECTED, eventful_day, findings, nearly
from field import Field

import gridmtd
from gridmtd.formats.file_locks import locked


@pytest.fixture(scope="module")
def day(plan14):
    return eventful_day(plan14)


@pytest.fixture(scope="module")
def watch(day):
    def watch(readings, case="case14", **given):
        given = {"plan": day[0], "protected_meters": PROTECTED} | given
        return gridmtd.monitor(case, readings, **given)

    return watch


@pytest.fixture(scope="module")
def whole(day, watch):
    result = watch(day[1])
    assert {"meter", "topology"} < {event["cause"] for event in result.events}
    return result


@pytest.fixture(scope="module")
def begun(day, watch, tmp_path_factory):
    """The bytes of a state after three snapshots."""
    watch(day[1][:3], state=(path := tmp_path_factory.mktemp("state") / "run.state"))
    return path.read_bytes()


def test_a_run_in_parts_of_any_kind_gives_the_result_of_the_whole(day, watch, whole, tmp_path):
    table, state, raised = day[1], tmp_path / "run.state", []
    for place, (first, last) in enumerate(pairwise((0, 1, 10, 17, 30, 40))):
        part = table[first:last].iloc[:, :: -1 if place > 1 else 1]  # columns may change order
        part = io.StringIO(part.to_csv(index=False)) if place % 2 else part
        result = watch(part, state=state, on_event=raised.append)
        assert (result.snapshots, result.earlier_snapshots) == (last, first)
    assert findings(result.to_dict()) == nearly(findings(whole.to_dict()))
    assert result.timeline == nearly(whole.timeline)
    assert len({(each["raised"], each["text"]) for each in raised}) == len(raised) >= 3
    assert list(tmp_path.iterdir()) == [state]
    assert os.name != "posix" or state.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("times", [pytest.param("clock", marks=pytest.mark.slow), "none"])
def test_readings_that_come_again_count_once(day, watch, tmp_path, times):
    table, state = day[1] if times == "clock" else day[1].drop(columns="time"), tmp_path / "s"
    for first, last, count in ((0, 4, 4), (0, 4, 4), (2, 7, 7), (0, 2, 7), (0, 12, 12)):
        result = watch(table[first:last], state=state)
        assert result.snapshots == count
    assert findings(result.to_dict()) == nearly(findings(watch(table[:12]).to_dict()))
    assert "had 7 snapshots; these readings add 5" in " ".join(result.notices)


@pytest.mark.slow
def test_a_later_part_keeps_the_move_and_the_statuses_in_force(day, watch, tmp_path):
    """The long layout, in which the move and a status are given only when they change."""
    table = day[1][28:32].assign(**{"status:3": [0, None, None, None], "move": [8, *[None] * 3]})
    rows = table.melt("time", var_name="tag").dropna().sort_values("time", kind="stable")
    for time in table.time:
        result = watch(rows[rows.time == time], state=tmp_path / "s")
    assert (result.snapshots, result.unanswered, result.events) == (4, 0, ())


@pytest.mark.slow
def test_a_long_table_gives_the_same_scores_as_a_file_and_as_a_stream(day, watch, tmp_path):
    rows = day[1][:6].melt("time", var_name="tag").sample(frac=1, random_state=0)
    rows.sort_values("time", kind="stable").to_csv(path := tmp_path / "r.csv", index=False)
    given = {"meters": list(day[1].filter(like=":")), "model_error": 2, "meter_error": 1}
    of_file, of_stream = (watch(each, **given) for each in (path, io.StringIO(path.read_text())))
    assert of_stream.timeline == nearly(of_file.timeline)


def test_untimed_readings_that_only_begin_as_before_are_refused(day, watch, tmp_path):
    table, state = day[1].drop(columns="time"), tmp_path / "s"
    watch(table[:3], state=state)
    before = state.read_bytes()
    with pytest.raises(gridmtd.InputError, match="row 3 is not its snapshot 2"):
        watch(table.iloc[[0, 3, 4, 5]], state=state)
    assert state.read_bytes() == before


def test_the_file_holds_no_ratio_of_any_move(day, watch, tmp_path):
    ratios = np.random.default_rng(0).uniform(0.8, 1.2, len(day[0].moves[0]))
    move = gridmtd.Move(dict(zip(day[0].moves[0], ratios, strict=True)), is_secret=True)
    table = Field("case14").snapshots(np.random.default_rng(0), 3, move)
    watch(table, plan=move, state=tmp_path / "s")
    saved = (tmp_path / "s").read_bytes()
    assert [r for r in ratios if r.tobytes() in saved or str(r)[:12].encode() in saved] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"case": "case30"}, "another grid, case14"),
        ({"plan": "other"}, "another plan or schedule; .* used up, start a new state file"),
        ({"known": {1: 0.9}}, "another --known"),
        ({"meters": "fewer"}, "another set of meters .these readings lack from:2"),
        ({"sigma_mw": 2}, "another σ"),
        ({"protected_meters": ["bus:12"]}, "other protected meters"),
        ({"model": "dc"}, "with --model ac, and this run is with --model dc"),
        ({"model_error": 2}, "with --model-error 0, and this run is with --model-error 2;"),
        ({"within": 20}, "with --within 30"),
        ({"false_event_every": 100}, "with --false-event-every 1000000"),
        ({"zero_injection": True}, "without --zero-injection"),
        pytest.param(
            {"calibration": "new"}, "calibration, or none; .* renewed", marks=pytest.mark.slow
        ),
    ],
)
def test_another_set_up_is_refused_and_changes_nothing(
    day, watch, begun, plan14, tmp_path, change, message
):
    (state := tmp_path / "s").write_bytes(begun)
    table = day[1][3:5]
    if "plan" in change:
        change = {"plan": gridmtd.schedule("case14", plan14, moves=10, seed=1)}
    elif "meters" in change:
        table, change = table.drop(columns="from:2"), {}
    elif "calibration" in change:
        change = {"calibration": gridmtd.calibrate("case14", day[1][:6], day[0])}
    with pytest.raises(gridmtd.InputError, match=message):
        watch(table, state=state, out=tmp_path / "out.json", **change)
    assert (list(tmp_path.iterdir()), state.read_bytes()) == ([state], begun)


def test_a_damaged_newer_or_foreign_file_is_refused_and_left_alone(day, watch, begun, tmp_path):
    state, rng = tmp_path / "s", np.random.default_rng(0)
    files = [(begun[:end], "damaged or cut short") for end in (0, 9, 39, 40, 500, -33, -1)]
    for place in (45, *rng.integers(45, len(begun), 5), len(begun) - 1):
        files.append((begun[:place] + bytes([begun[place] ^ 1]) + begun[place + 1 :], "checksum"))
    files.append((begun.replace(b"version 1", b"version 27", 1), "newer .* upgrade gridmtd"))
    for other in (day[0].to_json().encode(), b"time,bus:1\n", pickle.dumps(state), b"\n"):
        files.append((other, "is not a state file"))
    for content, message in files:
        state.write_bytes(content)
        with pytest.raises(gridmtd.InputError, match=message):
            watch(day[1][3:5], state=state)
        assert (list(tmp_path.iterdir()), state.read_bytes()) == ([state], content)


def test_a_state_needs_a_name_of_its_own_in_a_folder_that_exists(day, watch, tmp_path):
    for given, message in (
        ({"state": tmp_path}, "a file name in a folder that exists"),
        ({"state": tmp_path / "no" / "s"}, "a file name in a folder that exists"),
        ({"state": tmp_path / "a.json", "out": tmp_path / "a.json"}, "another output"),
    ):
        with pytest.raises(gridmtd.InputError, match=message):
            watch(day[1], **given)
    assert list(tmp_path.iterdir()) == []


def test_a_second_run_on_one_file_is_refused_until_the_first_ends(day, watch, begun, tmp_path):
    (state := tmp_path / "s").write_bytes(begun)
    with locked(state), pytest.raises(gridmtd.InputError, match="another run is using"):
        watch(day[1][3:5], state=state)
    (tmp_path / ".s.part").write_text("the draft of a run that was killed")
    (tmp_path / ".s.lock").touch()
    assert watch(day[1][3:5], state=state).snapshots == 5
    assert list(tmp_path.iterdir()) == [state]


def test_the_model_that_the_first_readings_chose_is_kept(plan14, tmp_path):
    field, rng = Field("case14"), np.random.default_rng(0)
    table = field.snapshots(rng, 20, plan14.move).filter(regex="^(bus|from|to):")
    gridmtd.simulate("case14", plan14, trials=3, attack_buses=0, readings=tmp_path / "r.csv")
    lossless = pd.read_csv(tmp_path / "r.csv")[table.columns]
    assert gridmtd.monitor("case14", lossless, plan14).model == "dc"
    for part in (table, lossless):
        assert gridmtd.monitor("case14", part, plan14, state=tmp_path / "s").model == "ac"


@pytest.mark.slow
def test_wear_that_one_snapshot_does_not_show_is_found_in_parts_as_in_the_whole(day, tmp_path):
    worn, exact, moves = Field("case14", wear=1), Field("case14"), day[0].moves
    rng = np.random.default_rng(0)
    table, first = (each.read_day(rng, moves, each.day(rng, moves, 2)) for each in (worn, exact))
    table[:2] = first[:2]
    table[worn.names] += (
        2 * worn.sigma * rng.standard_normal(len(worn.names)) * (table.index > 1)[:, None]
    )
    assumed = []
    for part in (table[:2], io.StringIO(table[2:6].to_csv(index=False)), table[6:]):
        result = gridmtd.monitor("case14", part, day[0], state=tmp_path / "s")
        assumed.append("There is no calibration" in " ".join(result.notices))
    whole = gridmtd.monitor("case14", table, day[0])
    assert (assumed[0], assumed[-1]) == (False, True)
    assert findings(result.to_dict()) == nearly(findings(whole.to_dict()))
    assert result.timeline == nearly(whole.timeline)


def test_the_exit_code_is_that_of_the_part(day, command, tmp_path):
    gridmtd.save(day[0], "s.json")
    table = day[1].copy()
    table.loc[1, "from:7"] += 300
    codes = []
    for first, last in ((0, 3), (0, 3), (3, 5)):
        table[first:last].to_csv("r.csv", index=False)
        result = command("monitor case14 r.csv --plan s.json --state run.state")
        codes.append(result.exit_code)
    assert codes == [1, 1, 0]
    assert "3 snapshots; 1 event ended in them" in result.stdout


@pytest.mark.slow
def test_the_truth_of_a_whole_run_does_not_score_a_later_part(plan14, tmp_path):
    files = {"readings": tmp_path / "r.csv", "truth": tmp_path / "t.csv"}
    events = pd.DataFrame([{"kind": "meter", "where": "from:7", "first": 2, "last": 4, "size": 99}])
    gridmtd.simulate("case14", plan14, trials=5, events=events, seed=0, **files)
    first, again = (
        gridmtd.monitor("case14", plan=plan14, state=tmp_path / "s", **files) for _ in range(2)
    )
    assert (first.truth["caught"], again.truth) == (1, None)
    assert "--truth is not used" in " ".join(again.notices)


def test_it_works_off_the_main_thread(day, watch, tmp_path):
    results = []
    thread = threading.Thread(
        target=lambda: results.append(watch(day[1][:2], state=tmp_path / "s"))
    )
    thread.start()
    thread.join()
    assert results[0].snapshots == 2
