"""Which taps, banks and phase shifters a history has moved without a word, and where they stood.

Each snapshot is estimated with the settings as further states. A staircase through each setting's
estimates is then written into the history, as if the readings had given the positions. Its levels
are only where the fit of the errors linearises: there the settings are free in every snapshot, so
a level that is a little off is never learnt as an error in the data.

A phase shift can look just like an attack. So it is looked for here only where the file has a
phase shifter, and any other counts only once the monitor has named it.
"""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from gridmtd.algebra.change_points import staircase
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError
from gridmtd.model.readings import StatedSettings
from gridmtd.model.result import Record
from gridmtd.monitoring.calibration.history import History
from gridmtd.monitoring.calibration.history_fits import Snapshots, fitted, near_the_best, prepared
from gridmtd.monitoring.calibration.setting_states import setting_ranges, with_setting_states
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.faults.bad_data import WILD_SIGMAS
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.power.configuration import Configuration
from gridmtd.power.settings import SettingKind
from gridmtd.progress import announce

_SAMPLES = 72  # snapshots that are searched. A briefer excursion is left to the monitor
# The least change that counts: half of a usual tap step, degrees, a share of a bank, and in the
# logarithm of the resistance. Errors in the file's data can give twice as much.
_LEAST_TAP, _LEAST_SHIFT_DEG, _LEAST_BANK, _LEAST_RESISTANCE = 0.0025, 0.1, 0.1, 0.01
_ON_FILE_DATA = 2.0
_SIGNIFICANT = 4.5  # standard errors beyond that
_PENALTY = 16.0  # for a step of a staircase, in the chi-square statistic
_CLEAN_BESIDE = 3.0  # the mean square of a few residuals, which noise seldom passes
_SOLVERS = 2  # that are kept, since snapshots that share one come together
# A reading this far off bends the estimate, and is screened out. A bank or wrong data seldom gives
# so much, and lesser outliers are far quicker to take out of the linear problem.
_HUGE_SIGMAS = 500.0
_MOST_OUTLIERS = 6  # in a snapshot, which are kept out of the settings' estimates


class MovingSettings:
    """Settings go by their places in `options.adjustable`. It alters the history's `settings`."""

    def __init__(self, options: EstimatorOptions, history: History) -> None:
        self._settings = settings = options.adjustable
        self._history, self._snapshots = history, prepared(options, history)
        self._stated: list[StatedSettings] = list(history.batch.settings)
        self._followed, self._is_free = np.zeros((2, len(settings)), dtype=bool)
        self._steps = np.zeros((len(history), len(settings)))  # from the stated values
        self._ranges = setting_ranges(settings)
        least = np.array([_LEAST_TAP, _LEAST_SHIFT_DEG, _LEAST_BANK, _LEAST_RESISTANCE])
        in_file = settings.values(Configuration())
        is_bank = settings.kind == SettingKind.SHUNT
        self._least = least[settings.kind] * np.where(is_bank, abs(in_file), 1)
        self._is_resistance = settings.kind == SettingKind.RESISTANCE
        self._searched = (settings.kind != SettingKind.SHIFT) | (in_file != 0)

    @property
    def free(self) -> Ints:
        """Those that must be further states of each snapshot."""
        return np.flatnonzero(self._is_free)

    def note(self, found: Snapshots) -> bool:
        """Free the settings that the monitor has found to have moved. Tell if any is new."""
        before = len(self.free)
        for place, (configuration, _) in found.items():
            if place in self._snapshots:
                told = self._configuration(place)
                self._is_free |= self._settings.values(configuration) != self._settings.values(told)
        return len(self.free) > before

    def records(self, snapshots: Snapshots) -> tuple[Record, ...]:
        """The taps, shifts and banks that some snapshots have at other values than were stated."""
        settings, places = self._settings, self.free[~self._is_resistance[self.free]]
        known = [place for place in sorted(snapshots) if place in self._snapshots]
        if not (places.size and known):
            return ()
        values = np.array([settings.values(snapshots[p][0])[places] for p in known])
        stated = np.array([settings.values(self._snapshots[p][0])[places] for p in known])
        records = []
        for place, own, off in zip(places.tolist(), values.T, (values - stated).T, strict=True):
            kind, row = SettingKind(settings.kind[place]), int(settings.row[place])
            element = int(settings.grid.buses.id[row]) if kind == SettingKind.SHUNT else row + 1
            if abs(off).max() >= self._least[place]:
                name = f"{kind.name.lower()}:{element}"
                records.append(
                    {"setting": name, "least": float(own.min()), "most": float(own.max())}
                )
        return tuple(records)

    def _configuration(self, place: int) -> Configuration:
        moved = np.flatnonzero(steps := self._steps[place]).tolist()
        return self._settings.moved(self._snapshots[place][0], {s: steps[s] for s in moved})

    def search(self, options: EstimatorOptions) -> bool:
        """Look for more that move, and tell if there are any. It is sharper with corrections.

        The mean of each setting is tested over windows of every power of 2 in length.
        """
        if not self._searched.any():
            return False
        announce("Looking for taps and banks that moved")
        every = np.array(sorted(self._snapshots), dtype=np.int64)
        some = np.sort(np.random.default_rng(0).permutation(every)[:_SAMPLES])
        searched = np.flatnonzero(self._searched | self._is_free)
        places, steps, errors, is_sound = self._estimates(options, some, searched)
        if not is_sound.any():
            return False
        numbers = self._history.numbers[places[is_sound]]
        steps, errors = steps[is_sound], errors[is_sound]
        is_resistance = self._is_resistance[searched]
        steps[:, is_resistance] -= steps[:, is_resistance].mean(axis=0)
        least = self._least[searched] * (1 if options.corrections else _ON_FILE_DATA)
        rho = 1.0  # until the noise is known, a mean may be no better than one snapshot
        if options.corrections:
            rho = float(np.median(options.noise.correlation)) if options.noise else 0.0
        carried = float(np.mean(rho ** np.diff(numbers))) if len(numbers) > 1 else 1.0
        is_off = np.zeros(len(searched), dtype=bool)
        steps[abs(steps) > self._ranges[searched] * np.where(is_resistance, np.inf, 1)] = 0
        sums = [np.cumsum(np.pad(each, ((1, 0), (0, 0))), axis=0) for each in (steps, errors**2)]
        for length in 2 ** np.arange(1, max(len(steps), 2).bit_length()):
            total, variance = (each[length:] - each[:-length] for each in sums)
            inflation = min(float(length), (1 + carried) / max(1 - carried, 1e-9))
            is_off |= np.any(
                abs(total) > length * least + _SIGNIFICANT * np.sqrt(inflation * variance), axis=0
            )
        is_off &= ~is_resistance | bool(options.corrections)  # other errors follow the load too
        is_news = bool((is_off & ~self._is_free[searched]).any())
        self._is_free[searched[is_off]] = True
        self._followed[searched[is_off & ~is_resistance]] = True
        return is_news

    def place(self, options: EstimatorOptions) -> None:
        """Find the positions anew, by one Gauss-Newton step on every snapshot's settings."""
        if not self._followed.any():
            return
        announce("Finding where the taps and banks stood")
        every, free = np.array(sorted(self._snapshots), dtype=np.int64), self.free
        places, steps, errors, _ = self._estimates(options, every, free)
        if not places.size:
            return
        latest = np.maximum(np.searchsorted(places, np.arange(len(self._steps)), "right") - 1, 0)
        for column in np.flatnonzero(self._followed[free]).tolist():
            setting, weights = free[column], errors[:, column] ** -2
            series = np.clip(steps[:, column], -self._ranges[setting], self._ranges[setting])
            levels = staircase(series, weights, _PENALTY, self._least[setting])
            self._steps[:, setting] = levels[latest]
        for place in self._snapshots:
            moved = self._configuration(place)
            self._history.batch.settings[place] = replace(
                self._stated[place],
                taps=moved.taps,
                shifts_deg=moved.shifts_deg,
                shunts_mvar=moved.shunts_mvar,
            )

    def _estimates(
        self, options: EstimatorOptions, places: Ints, settings: Ints
    ) -> tuple[Ints, Floats, Floats, Flags]:
        """The places that can be estimated; by those and some settings, how far each is from the
        stated value, and the standard error; and whether each snapshot then fits well."""
        blank = np.isnan(
            self._history.batch.values
        )  # which has the meters that were left out since
        snapshots = {
            p: (self._configuration(p), np.where(blank[p], np.nan, self._snapshots[p][1]))
            for p in places.tolist()
        }
        rows, joint_solver = {}, lru_cache(_SOLVERS)(partial(_joint_solver, settings=settings))
        for place, fit in fitted(options, snapshots, _HUGE_SIGMAS):
            try:
                solver, errors, near = joint_solver(fit.linearisation)
            except NoAnswerError:
                continue
            steps, left = _without_outliers(solver, np.pad(fit.residual, (0, len(settings))))
            degrees = max(fit.degrees_of_freedom - len(settings), 1)
            rows[place] = steps[-len(settings) :], errors, near @ left**2, left @ left, degrees
        if not rows:
            return places[:0], np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, dtype=bool)
        places = np.array(sorted(rows))
        steps, errors, beside, squares, counts = map(
            np.array, zip(*map(rows.get, places), strict=True)
        )
        steps = self._steps[np.ix_(places, settings)] + steps * self._ranges[settings]
        noise = np.sqrt(max(np.median(squares / counts), 1))
        # What else is wrong beside a setting leaks into its estimate. That lasts, so it counts
        # for much more than noise of its size.
        errors *= np.maximum(beside / (_CLEAN_BESIDE * noise), noise)
        return places, steps, errors * self._ranges[settings], near_the_best(squares, counts)


def _joint_solver(linear: Linearisation, settings: Ints) -> tuple[LeastSquares, Floats, Sparse]:
    """For the state and some settings; the standard errors of those, in their ranges; and settings
    by rows, the weights of a mean over the meters that read each."""
    by_state = linear.estimator.solver.matrix
    solver = LeastSquares(with_setting_states(by_state, linear, linear.point, settings))
    own = sparse.csr_array(solver.matrix[by_state.shape[0] :])
    reads = abs(solver.matrix[:, by_state.shape[1] :].T).sign()
    near = sparse.csr_array(sparse.diags_array(1 / reads.sum(axis=1)) @ reads)
    return solver, np.sqrt(solver.fitted_variances(own)), near


def _without_outliers(solver: LeastSquares, residual: Floats) -> tuple[Floats, Floats]:
    """The solution, where each wild entry in turn is set to its fitted value; and what the plain
    solution leaves."""
    (solution,), (plain,) = solver.solve(residual[None])
    left, residual = plain, residual.copy()
    for _ in range(_MOST_OUTLIERS):
        if abs(left[row := abs(left).argmax()]) < WILD_SIGMAS:
            break
        residual[row] -= left[row] / max(solver.redundancy[row], 1e-3)
        (solution,), (left,) = solver.solve(residual[None])
    return solution, plain
