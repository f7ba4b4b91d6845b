"""The paper's Monte Carlo: how often attacks on a stale model raise an alarm."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import NoAnswerError
from gridmtd.model.incident import TrueIncident
from gridmtd.model.result import AddRows, Record, Records, Result, derived, finite, unlisted
from gridmtd.secrecy.estimators import ESTIMATORS
from gridmtd.studies.attack_effects import IncidentLedger
from gridmtd.studies.incident_scores import score_events
from gridmtd.studies.intervals import at_estimated_threshold, clopper_pearson
from gridmtd.studies.operating_day import DayTrials
from gridmtd.studies.own_day import OwnDayTrials
from gridmtd.studies.own_trials import OwnTrials
from gridmtd.studies.parallel import Workers
from gridmtd.studies.trials import Experiment, Trials
from gridmtd.studies.watched_trials import WatchedTrials

_MOST_BLOCKS = 32  # in one task
_TASKS = 32  # that a shorter run is split into, to share among workers and to show progress
_ROC_POINTS = 1001


def _interval(result: "Simulation") -> tuple[float, float]:
    if result.threshold_is_estimated:
        return at_estimated_threshold(*_solved_statistics(result), result.alpha)
    misses = result.trials - result.failed_solves - result.alarms
    return clopper_pearson(result.alarms / result.design_effect, misses / result.design_effect)


def _solved_statistics(result: "Simulation") -> tuple[Floats, Floats]:
    """The test statistics with an attack and with none, each sorted, without failed estimates."""
    attacked, clean = (
        np.sort([value for value in each or () if value is not None])
        for each in (result.statistics, result.clean_statistics)
    )
    return attacked, clean


def _roc(result: "Simulation") -> list[Record] | None:
    if result.statistics is None or result.clean_statistics is None:
        return None
    attacked, clean = _solved_statistics(result)
    if result.under_attack:
        some = (result.statistics[trial - 1] for trial in result.under_attack)
        attacked = np.sort([value for value in some if value is not None])
    if not (len(attacked) and len(clean)):
        return None
    places = np.linspace(0, len(clean) - 1, min(len(clean), _ROC_POINTS)).astype(int)
    levels = np.unique(clean[places])[::-1]
    false, caught = (
        (1 - np.searchsorted(each, levels, side="right") / len(each)).tolist()
        for each in (clean, attacked)
    )
    return [
        {"threshold": level, "false_alarm_rate": one, "detection_rate": other}
        for level, one, other in zip(levels.tolist(), false, caught, strict=True)
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Result):
    """How many trials raised an alarm.

    Attributes
    ----------
    case : str
        The grid's name.
    model, detector : str
        The estimator's model, and its test.
    alpha : float
        The test's false alarm rate.
    attack_buses : int
        How many were attacked in each trial.
    seed : int
        With which the run can be repeated.
    trials, alarms, failed_solves : int
        Counts of trials.
    alarm_rate : float
        Over the trials that solved.
    interval : tuple of float
        Its 95% confidence interval, by Clopper and Pearson, widened where trials share a watch.
        With an estimated threshold, it is for the rate at the one that truly gives `alpha`.
    expected_rate : float or None
        The closed form, where there is one.
    watch : int or None
        The snapshots that the attacker read under each move.
    by_estimator : dict or None
        With a `watch`, the alarm rate against each of the attacker's estimators. The least counts.
    threshold : float or None
        Of your own detector.
    threshold_is_estimated : bool
        Whether that came from the clean trials.
    statistics, clean_statistics : tuple of float or None
        If asked for, or with your own attack or detector: each trial's statistic, and those of as
        many trials with no attack. It is None where the estimate failed.
    roc : list of dict or None
        From those, the `false_alarm_rate` and `detection_rate` above each `threshold`.
    under_attack : tuple of int
        With your own detector and scripted attacks, the trials that those last for. The `roc` has
        its detection rate over these.
    incidents : tuple of dict
        Each row of `events` as it was played: its `kind`, `where`, `first`, `last` and `size`. An
        attack has its largest mean `false_flow_mw`, and the `false_flow_branch` that had it.
    truth : dict or None
        With your own detector in a stretch of time: its alarms scored against those incidents, as
        `monitor` scores its events.
    notices : tuple of str
        What was not modelled.
    """

    case: str
    model: str
    detector: str
    alpha: float
    attack_buses: int
    seed: int
    trials: int
    alarms: int
    failed_solves: int
    alarm_rate: float = derived(lambda r: r.alarms / (r.trials - r.failed_solves))
    interval: tuple[float, float] = derived(_interval)
    design_effect: float = unlisted(1.0)  # Kish's: trials over the effective sample size
    expected_rate: float | None
    watch: int | None = None
    by_estimator: dict[str, float] | None = None
    threshold: float | None = None
    threshold_is_estimated: bool = unlisted(False)
    statistics: tuple[float | None, ...] | None = None
    clean_statistics: tuple[float | None, ...] | None = None
    roc: list[Record] | None = derived(_roc, key=False)
    incidents: tuple[Record, ...] = ()
    truth: Record | None = None
    under_attack: tuple[int, ...] = unlisted(())
    notices: tuple[str, ...]

    def tables(self) -> dict[str, Records]:
        long = ("statistics", "clean_statistics", "by_estimator", "incidents", "truth")
        summary = {key: value for key, value in self.to_dict().items() if key not in long}
        tables: dict[str, Records] = {"summary": [summary | (self.by_estimator or {})]}
        if self.statistics and self.clean_statistics and self.roc:
            pairs = enumerate(zip(self.statistics, self.clean_statistics, strict=True), start=1)
            trials = [{"trial": n, "statistic": a, "clean_statistic": b} for n, (a, b) in pairs]
            tables |= {"trials": trials, "roc": self.roc}
        incidents = self.truth["incidents"] if self.truth else self.incidents
        return tables | ({"incidents": incidents} if incidents else {})

    def _headline(self) -> str:
        return f"{self.case}: {self.alarm_rate:.1%} of {self.trials:,} trials raised an alarm"


class _Chunks(Sequence[range]):
    """A range cut into chunks of one size, which are made only as they are needed."""

    def __init__(self, whole: range, size: int) -> None:
        self._whole, self._size = whole, size

    def __len__(self) -> int:
        return math.ceil(len(self._whole) / self._size)

    def __getitem__(self, index: Any) -> Any:
        start = range(len(self))[index] * self._size
        return self._whole[start : start + self._size]


def _note(attack: list[tuple[int, float]]) -> str:
    return " and ".join(f"bus {bus} by {rad:+.6f} rad" for bus, rad in attack) or "no attack"


Engine = Callable[[Experiment], Trials]


def run_experiment(
    experiment: Experiment,
    kind: Engine,
    workers: Workers,
    add_readings: AddRows | None = None,
    add_truth: AddRows | None = None,
) -> Simulation:
    """Run the trials, and as many clean ones if their statistics are kept."""
    engine = kind(experiment)
    ledger = IncidentLedger(engine.day) if isinstance(engine, DayTrials) else None
    totals = _run(engine, kind, workers, add_readings, add_truth, ledger)
    (alarms, squares), failed, statistics = totals
    played = ledger.played if ledger else []
    if add_truth and isinstance(engine, DayTrials):
        add_truth([*each.record().values(), each.falsified_branches] for each in played)
        add_truth(engine.data_errors())
    best = int(alarms.argmin())
    result = Simulation(
        case=experiment.meters.grid.name,
        model=experiment.model,
        detector=experiment.alarm.detector,
        alpha=experiment.alarm.alpha,
        attack_buses=experiment.attacked,
        seed=experiment.seed,
        trials=experiment.trials,
        alarms=int(alarms[best]),
        failed_solves=failed,
        expected_rate=engine.expected_rate(),
        incidents=tuple(map(TrueIncident.record, played)),
        notices=(*experiment.meters.grid.notices, *(ledger.notices() if ledger else ())),
    )
    if isinstance(engine, WatchedTrials):
        rates = dict(zip(ESTIMATORS, (alarms / experiment.trials).tolist(), strict=True))
        rate, blocks = result.alarm_rate, experiment.trials / engine.block
        # A block's trials share a move, so its alarms vary more than a binomial count would.
        variance = squares[best] / blocks - (rate * engine.block) ** 2
        effect = variance / max(engine.block * rate * (1 - rate), 1e-12)
        result = replace(
            result, watch=engine.watch, by_estimator=rates, design_effect=max(effect, 1)
        )
    if statistics is None:
        return result
    quiet = replace(experiment, attacked=0, keep_readings=False, keep_attacks=False, clean=True)
    clean = _run(kind(quiet), kind, workers)[2]
    assert clean is not None
    if isinstance(engine, OwnTrials | OwnDayTrials) and engine.own.detector is not None:
        level = engine.own.threshold
        if level is None:
            level = float(np.nanquantile(clean[0], 1 - experiment.alarm.alpha, method="higher"))
            notices = (*result.notices, *_too_few_for_a_threshold(experiment))
            result = replace(result, threshold_is_estimated=True, notices=notices)
        name = getattr(engine.own.detector, "__name__", "own")
        raised = int((statistics[0] > level).sum())
        result = replace(result, detector=name, threshold=level, alarms=raised)
        if isinstance(engine, OwnDayTrials):
            result = _with_alarms_scored(result, engine, played, statistics[0] > level)
    attacked, unattacked = (tuple(map(finite, each[best].tolist())) for each in (statistics, clean))
    return replace(result, statistics=attacked, clean_statistics=unattacked)


def _with_alarms_scored(
    result: Simulation, engine: DayTrials, played: list[TrueIncident], raised: Flags
) -> Simulation:
    """Each alarm is an event of one snapshot. A drawn attack would leave no snapshot clean."""
    if engine.experiment.attacked:
        return result
    numbers = (np.flatnonzero(raised) + 1).tolist()
    alarms = [{"first": each, "raised": each, "last": each} for each in numbers]
    score = score_events(engine.world.grid, played, alarms, (engine.day.move_starts + 1).tolist())
    attacks = [each.incident for each in played if each.incident.is_attack]
    trials = {trial for each in attacks for trial in range(each.first, each.last + 1)}
    return replace(result, truth=score, under_attack=tuple(sorted(trials)))


def _too_few_for_a_threshold(experiment: Experiment) -> list[str]:
    alpha = experiment.alarm.alpha
    notice = (
        f"These trials are too few to set a threshold for alpha {alpha:g}, so it gives more false "
        f"alarms than that; run well over {math.ceil(1 / alpha):,}, or give a threshold."
    )
    return [notice] * (alpha * (experiment.trials + 1) < 1)


def _run(
    engine: Trials,
    kind: Engine,
    workers: Workers,
    add_readings: AddRows | None = None,
    add_truth: AddRows | None = None,
    ledger: IncidentLedger | None = None,
) -> tuple[Ints, int, Floats | None]:
    """The totals of `TrialCounts` over all blocks: its alarms, failed solves and statistics.

    Rows are written as they come. With no truth file, a note beside the readings names the attack.
    """
    experiment, is_day = engine.experiment, isinstance(engine, DayTrials)
    noted = not (add_truth or is_day)
    blocks = range(math.ceil(experiment.trials / engine.block))
    size = 1 if add_readings or is_day else min(_MOST_BLOCKS, math.ceil(len(blocks) / _TASKS))
    alarms, statistics, failed, done = np.zeros((2, 1), dtype=np.int64), [], 0, 0
    if add_readings:
        add_readings([["time", *engine.columns, *["note"] * noted]])
    build = partial(kind, experiment)
    with closing(workers.run(build, _Chunks(blocks, size), "Running trials", engine)) as outcomes:
        for counts in outcomes:
            alarms, failed = alarms + counts.alarms, failed + counts.failed
            statistics += counts.statistics
            if ledger:
                ledger.add(counts.effects)
            if add_readings:
                rows = zip(counts.readings, counts.attacks, strict=True)
                add_readings([*row, *[_note(attack)] * noted] for row, attack in rows)
            if add_truth:
                numbered = enumerate(counts.attacks, done + 1)
                add_truth(
                    ["attack", bus, n, n, rad] for n, attack in numbered for bus, rad in attack
                )
                done += len(counts.attacks)
    if failed == experiment.trials:
        raise NoAnswerError(
            "no trial could be estimated; lower the bias or the noise, or add meters"
        )
    return alarms, failed, np.hstack(statistics) if statistics else None
