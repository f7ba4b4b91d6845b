"""Trials with a researcher's own attack or detector, each a plain callable."""

import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridmtd.arrays import Floats
from gridmtd.errors import InputError
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.result import Record
from gridmtd.studies.parallel import Workers
from gridmtd.studies.trials import Experiment, OneMoveTrials, Tested, Trials


@dataclass(frozen=True, eq=False)
class Trial:
    """One snapshot, as your own attack or detector gets it from `simulate`.

    Arrays have a value for each meter, in its own unit: MW, MVAr, pu, rad or A.

    Attributes
    ----------
    number : int
        Of the trial, from 1.
    meters : Meters
        Its `names` give the order of the arrays.
    sigma : numpy.ndarray
        Each meter's noise.
    readings : numpy.ndarray
        With noise. An attack gets the honest ones, and a detector those after any attack.
    residual : numpy.ndarray or None
        For a detector: the readings less what the estimate under the true move implies.
    state : numpy.ndarray or None
        For a detector: that estimate. It has each bus's angle in rad and then, in AC, its voltage.
    rng : numpy.random.Generator
        Draw from this, and the run depends on its seed alone.
    move : Move or None
        In a stretch of time, the move in force. An attack is told only those of its `history`.
    history : tuple of Trial
        In a stretch of time, up to 120 earlier snapshots, the latest last. An attack's have the
        honest readings, and a detector's are those that it was given.
    event : dict or None
        For an attack in a stretch of time: the `buses`, `first`, `last` and `size` of its row of
        the kind `own` in `events`.
    """

    number: int
    meters: Meters = field(repr=False)
    sigma: Floats = field(repr=False)
    readings: Floats = field(repr=False)
    residual: Floats | None = field(repr=False)
    state: Floats | None = field(repr=False)
    rng: np.random.Generator = field(repr=False)
    _false_readings: Callable[[Floats, Move | None], Floats] = field(repr=False)
    move: Move | None = field(default=None, repr=False)
    history: tuple["Trial", ...] = field(default=(), repr=False)
    event: Record | None = field(default=None, repr=False)

    def shift(self, bias: Mapping[int, float], move: Mapping[int, float] | None = None) -> Floats:
        """The false readings h(x + c) − h(x) that shift some buses, on the attacker's model.

        Parameters
        ----------
        bias : dict
            Bus numbers, and the shift of each in rad.
        move : Move or dict, optional
            The move that the attacker believes. By default it is the one in `known`.

        Returns
        -------
        numpy.ndarray
            What to add to the readings.

        Raises
        ------
        InputError
            If a bus is unknown, or a branch can have no device.

        Examples
        --------
        >>> run = gridmtd.simulate("case14", attack=lambda trial: trial.shift({4: 0.1}), seed=1)
        >>> run.alarm_rate < 0.1
        True
        """
        grid = self.meters.grid
        angles = np.zeros((1, grid.network.nodes))
        angles[0, [grid.bus_index(bus) for bus in bias]] = list(bias.values())
        believed = move if move is None or isinstance(move, Move) else Move(move)
        if believed is not None:
            believed.lines(grid)  # which refuses a branch that can have no device
        return np.asarray(self._false_readings(angles, believed)[0] * self.sigma)


OwnAttack = Callable[[Trial], ArrayLike]
OwnDetector = Callable[[Trial], float]


@dataclass(frozen=True)
class OwnCallables:
    """The user's attack and detector. With no `threshold`, one is estimated from clean trials."""

    attack: OwnAttack | None
    detector: OwnDetector | None
    threshold: float | None

    def __post_init__(self) -> None:
        for name, given in (("attack", self.attack), ("detector", self.detector)):
            if given is not None and not callable(given):
                raise InputError(f"{name} is a {type(given).__name__}; give a function of a Trial")
        if self.threshold is not None and self.detector is None:
            raise InputError("a threshold is for your own detector; for ours, give alpha")
        if self.threshold is not None and not (
            isinstance(self.threshold, Real) and math.isfinite(self.threshold)
        ):
            raise InputError(f"the threshold is {self.threshold!r}; give a finite number")

    def __bool__(self) -> bool:
        return self.attack is not None or self.detector is not None

    def require_picklable(self, workers: Workers) -> None:
        if workers == Workers():
            return
        try:
            pickle.dumps(self)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"your attack or detector cannot be sent to workers ({error}); define it at the "
                "top level of a module, or run without workers"
            ) from None


class OwnTrials(Trials):
    """Trials that call the user's functions. Their attack adds to any that the experiment draws."""

    def __init__(self, experiment: Experiment, own: OwnCallables) -> None:
        super().__init__(experiment)
        self.own = own
        self._base: OneMoveTrials = experiment.engine()
        self._sigma = np.array(experiment.meters.sigma_mw)
        self._sigma.flags.writeable = False

    def _false_readings(self, bias: Floats, move: Move | None) -> Floats:
        if move is None:
            return self._base.false_readings(bias)
        estimator = self._base.estimator
        believed = estimator.equations.under(move.ratios_on(estimator.network))
        shifted = estimator.point + np.pad(
            bias, ((0, 0), (0, len(estimator.point) - bias.shape[1]))
        )
        added = believed.readings(shifted) - believed.readings(estimator.point)
        return added * self.experiment.alterable

    def _trials(self, start: int, bias: Floats, rng: np.random.Generator) -> Tested:
        base, sigma, own = self._base, self._sigma, self.own
        honest = base.true + self._noise(rng, len(bias), len(sigma))
        readings = honest + base.false_readings(bias)

        def trial(row: int, seen: Floats, residual: Any = None, state: Any = None) -> Trial:
            meters, number = self.experiment.meters, start + row + 1
            return Trial(
                number, meters, sigma, seen * sigma, residual, state, rng, self._false_readings
            )

        if own.attack is not None and not self.experiment.clean:
            for row, seen in enumerate(honest):
                added = checked_answer(
                    "attack", own.attack(trial(row, seen)), sigma.shape, start + row + 1
                )
                readings[row] += added * self.experiment.alterable / sigma
        estimate = base.estimator.estimate(readings)
        if own.detector is None:
            return base.tested(readings, estimate.residual)
        statistic = np.full(len(bias), np.nan)
        for row in np.flatnonzero(estimate.converged).tolist():
            residual = estimate.residual[row, : len(sigma)] * sigma
            found = own.detector(trial(row, readings[row], residual, estimate.state[row]))
            statistic[row] = checked_answer("detector", found, (), start + row + 1)
        return Tested(np.zeros(len(bias), dtype=bool), statistic, readings)  # alarms come later


def checked_answer(name: str, value: object, shape: tuple[int, ...], number: int) -> Floats:
    wanted = f"a number for each of the {shape[0]} meters" if shape else "one number"
    try:
        array = np.asarray(value)
    except ValueError:  # rows of different lengths
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        problem = "None" if value is None else f"a {type(value).__name__} that is not real numbers"
    elif array.shape != shape:
        problem = f"an array of shape {array.shape}" if array.shape else "one number"
    elif not np.isfinite(array).all():
        problem, wanted = "NaN or infinity", "finite numbers"
    else:
        return array.astype(float)
    raise InputError(f"your {name} returned {problem} in trial {number}; it must return {wanted}")
