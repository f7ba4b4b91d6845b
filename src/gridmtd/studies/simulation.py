"""The paper's Monte Carlo: how often attacks on a stale model raise an alarm."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from scipy import special

from gridmtd.errors import NoAnswerError
from gridmtd.model.result import AddRows, Records, Result, derived
from gridmtd.studies.operating_day import Day, DayTrials
from gridmtd.studies.parallel import Workers
from gridmtd.studies.trials import Experiment

_MOST_BLOCKS = 32  # in one task


def _clopper_pearson(hits: int, misses: int) -> tuple[float, float]:
    return (
        float(special.betaincinv(hits, misses + 1, 0.025)) if hits else 0.0,
        float(special.betaincinv(hits + 1, misses, 0.975)) if misses else 1.0,
    )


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
        Its 95% confidence interval, by Clopper and Pearson.
    expected_rate : float or None
        The closed form, where there is one.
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
    interval: tuple[float, float] = derived(
        lambda r: _clopper_pearson(r.alarms, r.trials - r.failed_solves - r.alarms)
    )
    expected_rate: float | None
    notices: tuple[str, ...]

    def tables(self) -> dict[str, Records]:
        return {"summary": [self.to_dict()]}

    def _headline(self) -> str:
        return f"{self.case}: {self.alarm_rate:.1%} of {self.trials:,} trials raised an alarm"


class _Parts(Sequence[range]):
    """A range in parts of one size, which are made only as they are needed."""

    def __init__(self, whole: range, size: int) -> None:
        self._whole, self._size = whole, size

    def __len__(self) -> int:
        return math.ceil(len(self._whole) / self._size)

    def __getitem__(self, index: Any) -> Any:
        start = range(len(self))[index] * self._size
        return self._whole[start : start + self._size]


def _note(attack: list[tuple[int, float]]) -> str:
    return " and ".join(f"bus {bus} by {rad:+.6f} rad" for bus, rad in attack) or "no attack"


def run_experiment(
    experiment: Experiment,
    day: Day | None,
    workers: Workers,
    add_readings: AddRows | None = None,
    add_truth: AddRows | None = None,
) -> Simulation:
    """Run the trials. Where nothing takes the truth, each attack is noted beside its readings."""
    build = partial(DayTrials, experiment, day) if day else experiment.engine
    grid, engine, noted = experiment.meters.grid, build(), not (add_truth or day)
    blocks = range(math.ceil(experiment.trials / experiment.block))
    size = 1 if add_readings or day else min(_MOST_BLOCKS, math.ceil(len(blocks) / 32))
    tasks = _Parts(blocks, size)
    alarms = failed = done = 0
    if add_readings:
        add_readings([["time", *engine.columns, *["note"] * noted]])
    if add_truth:
        add_truth([["kind", "where", "first", "last", "size"], *engine.truth()])
    with closing(workers.run(build, tasks, "Running trials", engine)) as outcomes:
        for counts in outcomes:
            alarms, failed = alarms + counts.alarms, failed + counts.failed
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
    return Simulation(
        case=grid.name,
        model=experiment.model,
        detector=experiment.alarm.detector,
        alpha=experiment.alarm.alpha,
        attack_buses=experiment.attacked,
        seed=experiment.seed,
        trials=experiment.trials,
        alarms=alarms,
        failed_solves=failed,
        expected_rate=engine.expected_rate(),
        notices=grid.notices,
    )
