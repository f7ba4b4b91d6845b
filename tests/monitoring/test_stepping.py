import dataclasses
import io
import pickle
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from field import Field

import gridmtd
from gridmtd.detection.detector import AlarmRule
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meter_names import parse_point
from gridmtd.model.readings import Batch, MeterPoints
from gridmtd.monitoring.branches.flow_sums import FlowSums
from gridmtd.monitoring.checking.problem_counts import count_problem
from gridmtd.monitoring.inputs.protection import Protection
from gridmtd.monitoring.long_run import LongRun
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Event, EventLog, Observation
from gridmtd.monitoring.sequential.running_sums import RunningSums, snapshot_alpha
from gridmtd.monitoring.stepping import Monitor

EVERY, WITHIN = 10**6, 30


@pytest.fixture(scope="module")
def day(plan14):
    """An attack, a wild meter and an open line under 12 moves, as a table and as a batch."""
    field, rng = Field("case14"), np.random.default_rng(0)
    schedule = gridmtd.schedule("case14", plan14, moves=12, seed=0)
    voltages = field.day(rng, schedule.moves, 5)
    table = field.read_day(rng, schedule.moves, voltages, field.bias(60, 4, 0.03, 11, 35))
    table.loc[20:29, "from:7"] += 300
    opened = field.snapshots(rng, 5, schedule.moves[9], out=[3])
    table.loc[45:49, field.names] = opened.to_numpy()
    points = MeterPoints.of_meters(gridmtd.Meters.named(field.grid, field.names, field.sigma))
    moves, alarm = (
        dict(enumerate(schedule.moves, start=1)),
        AlarmRule("chi2", snapshot_alpha(EVERY)),
    )
    no_rows = np.zeros(0, dtype=int)
    options = EstimatorOptions(
        field.grid, points, no_rows, moves, gridmtd.Move(), alarm, True, DataErrors()
    )
    protected = [parse_point(field.grid, name) for name in ("from:13", "bus:12")]
    options = dataclasses.replace(options, protection=Protection.of(field.grid, points, protected))
    values, statuses = table[field.names].to_numpy(), np.zeros((60, 0), dtype=bool)
    return options, Batch(list(range(60)), [""] * 60, values, statuses, table.move.to_numpy())


class PlainData(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        is_record = dataclasses.is_dataclass(found) and found.__dataclass_params__.frozen
        assert (
            is_record or module.startswith(("numpy", "gridmtd.model.move")) or name == "Family"
        ), name
        return found


@pytest.mark.slow
def test_a_run_that_starts_afresh_from_its_saved_state_at_each_snapshot_is_the_same(day):
    options, batch = day
    snapshots, scores = [batch[place : place + 1] for place in range(60)], []
    whole = Monitor(options, EVERY, WITHIN).run(snapshots, lambda _, score: scores.append(score))
    assert sorted(event.found.cause for event in whole) == ["attack", "meter", "topology"]

    state = Monitor(options, EVERY, WITHIN).first_state()
    for snapshot, score in zip(snapshots, scores, strict=True):
        state = PlainData(io.BytesIO(pickle.dumps(state))).load()
        state, outcome = Monitor(options, EVERY, WITHIN).step(state, snapshot)
        assert outcome.scores == pytest.approx([score], rel=1e-9)
    for resumed, event in zip(state.open_events, whole, strict=True):
        assert (resumed.first, resumed.raised, resumed.last) == (
            event.first,
            event.raised,
            event.last,
        )
        assert resumed.found.text == event.found.text


def test_a_step_alters_neither_its_state_nor_its_snapshots_and_verdicts_are_frozen(day):
    options, batch = day
    monitor = Monitor(options, EVERY, WITHIN)
    state, outcome = monitor.step(monitor.first_state(), batch[:25])
    assert [event.found.cause for event in outcome.raised] == ["attack", "meter"]
    before = pickle.dumps(state), batch.values.tobytes()
    one, other = (monitor.step(state, batch[25:]) for _ in range(2))
    assert (pickle.dumps(state), batch.values.tobytes()) == before
    assert (one[0].open_events, one[1].scores) == (other[0].open_events, other[1].scores)
    with pytest.raises(dataclasses.FrozenInstanceError):
        outcome.verdicts[0].status = "alarm"


@pytest.mark.slow
@pytest.mark.parametrize("errors", [DataErrors(), DataErrors(2, 0.5)])
def test_where_the_batches_are_cut_changes_no_event_and_hardly_any_score(day, errors):
    options, batch = day
    values = batch.values.copy()
    values[:40, [3, 20, 41]] = np.nan  # meters that start late
    values[:8, 30] = 900  # and one that is wild from the start
    options, batch = (
        dataclasses.replace(options, errors=errors),
        dataclasses.replace(batch, values=values),
    )

    def run(*cuts):
        scores, parts = [], [batch[a:b] for a, b in pairwise((0, *cuts, 60))]
        events = Monitor(options, EVERY, WITHIN).run(parts, lambda _, score: scores.append(score))
        return [(e.first, e.raised, e.last, e.found.cause, e.found.text) for e in events], scores

    events, scores = run()
    assert {each[3] for each in events} >= {"meter", "topology"}
    for cuts in (range(1, 60), (7, 23, 46)):
        assert run(*cuts) == (events, pytest.approx(scores, rel=1e-3))


def test_the_sums_match_every_window_added_up_plainly():
    rng, sums, past = np.random.default_rng(0), RunningSums.empty(3), []
    for number in range(1, 151):
        evidence = np.array([rng.normal(size=3), np.ones(3), np.ones(3), np.zeros(3)])
        evidence[0, 1] += 3 * (number > 140)
        past.append(evidence[0])
        sums = sums.added(number, evidence)
        windows = [past[-each:] for each in (1, 2, 3, 5, 8, 12, 17, 23, 30, 42, 60, 85, 120)]
        plain = np.array([abs(np.sum(each, axis=0)) / np.sqrt(len(each)) for each in windows])
        assert abs(sums.scores(0.0)).max(axis=0) == pytest.approx(plain.max(axis=0))
    assert (sums.onset(1)[0], len(sums.totals)) == (141, 121)


def test_the_sums_regain_their_precision_after_any_amount_of_evidence():
    filters, flows = RunningSums.empty(1), FlowSums()
    for number in range(1, 401):
        evidence = np.full((4, 1), 1e20 if number == 1 else 1.0) * [[1], [1], [1], [0]]
        filters, flows = filters.added(number, evidence), flows.added(number, evidence, WITHIN)
    assert filters.scores(0.0).max() == pytest.approx(np.sqrt(120))
    assert flows.since(flows.start(WITHIN))[0] == WITHIN


def test_the_events_and_the_problems_of_a_long_run_are_bounded_and_attacks_outlast_faults(day):
    tally, problems = LongRun.first(Monitor(day[0], EVERY)).tally, Counter()
    for n in range(1, 25_001):
        found = Observation("attack" if n == 5 else "meter", "")
        tally.close(Event(n, n, n, n, None, None, None, found))
        count_problem(problems, f"meter {n}" if n % 10 else "frozen")
    numbers = sorted(event.number for event in tally.closed)
    assert (len(numbers), tally.dropped) == (10_000, 15_000)
    assert numbers == [5, *range(15_002, 25_001)]
    assert "15,000 older events" in tally.notices()[-1]
    assert (len(problems) <= 256, problems.most_common(1)[0][0]) == (True, "frozen")


def test_an_event_leaves_the_state_once_it_is_long_over_unless_it_is_tracked():
    log, number = EventLog().advanced("").reported(Observation("unexplained", "misfit"))
    for _ in range(1024):
        assert log.cleared(())[1] == []
        log = log.advanced("")
    assert log.cleared([number])[1] == []
    log, (closed,) = log.cleared(())
    assert (log.events, closed.last, len(log.times)) == ({}, 1, 1024)
