"""Ratios that make the weakest principal angle large, for a fixed set of devices.

The angle has a great many local maxima, or peaks, since it is 0 on each surface where ratios
coincide, and gradient ascent does not cross those. With few devices beyond the core, flips from a
random corner of the limits find a high peak. With many they do not. But all the surfaces meet where
nothing has moved, so a climb from a tiny move is free to choose its way between them.
"""

from collections.abc import Sequence

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.limits import DeviceLimits
from gridmtd.progress import track
from gridmtd.stealth.principal_angles import PrincipalAngles, soft_minimum

Cut = tuple[Floats, float]  # a cutting plane a·λ ≤ b, with an entry of a for each device

_FEW_EXTRA = 16  # devices beyond the core; corners do better with 12, and tiny moves with 55
_CLIMBS, _CLIMBS_PER_EXTRA, _MOST_CLIMBS = 16, 8, 150  # a core alone has few peaks worth climbing
# A climb from a tiny move takes about devices² of the work, which allows about 140 climbs on 80
# devices. A corner counts for more, since it pays less to try many of them on a large grid.
_WORK, _CORNER_WORK = 900_000, 38
_FLIP_PASSES = 2  # over a corner; a third hardly changes it
_FRESH_SHARE = 0.5  # of the climbs; the rest hop from the best peak
_HOP_SHARE = (0.3, 0.6)  # of the ratios that a hop starts again; fewer fall back to the same peak
_TINY_MOVE = 0.02  # the spread of a fresh start, as a share of each device's range
_BLUNT, _SHARP = 8.0, 32.0  # soft minima: one widens many angles, the other mainly the weakest
# A soft minimum, and steps of L-BFGS-B on it. A tiny move has far to go, and a flipped corner is
# already near its peak. More climbs pay better than longer ones.
_LONG_CLIMB, _SHORT_CLIMB = (_BLUNT, 20), (_SHARP, 8)
_FINE_STEPS = 80  # of SLSQP, to finish a peak
_KEPT_PEAKS = 3  # the soft minimum may rank the best few wrongly
_ACTIVE_ANGLES = 14  # the smallest; larger ones do not become the weakest within one climb
_PASSES = 3  # over the devices, one at a time; later ones hardly change anything
_RUNGS = np.linspace(0, 1, 9)  # the shares of its range that a device with steps is tried at
_FINE_TOLERANCE = 1e-7  # of the tangent, well below the three digits that are reported
_GAIN = 1e-9  # a smaller one is rounding


def widest_angle(
    geometry: PrincipalAngles,
    limits: DeviceLimits,
    start: Floats,
    rank: int,
    rng: np.random.Generator,
) -> Floats:
    """A move on `geometry.lines` whose weakest angle is large, and no less than that of `start`.

    Basin hopping climbs a soft minimum of the `rank` angles that are not 0, and the best few peaks
    are finished against the true minimum.
    """
    climber, devices = AngleClimber(geometry, limits, rank), len(geometry.lines)
    from_corners = devices - rank <= _FEW_EXTRA
    work = devices**2 * (_CORNER_WORK if from_corners else 1)
    wanted = min(_CLIMBS + _CLIMBS_PER_EXTRA * (devices - rank), _MOST_CLIMBS)
    count = min(wanted, _WORK // work)
    climb = _SHORT_CLIMB if from_corners else _LONG_CLIMB
    peaks = [climber.peak(start, *_LONG_CLIMB)]
    for attempt in track(range(count), "Widening the angle", count):
        origin = climber.corner(rng) if from_corners else climber.tiny_move(rng)
        if attempt >= _FRESH_SHARE * count:
            kept = geometry.lines[rng.random(devices) > rng.uniform(*_HOP_SHARE)]
            origin[kept] = peaks[-1][1][kept]
        if from_corners:
            origin = climber.flipped(origin)
        peaks.append(climber.peak(origin, *climb))
        peaks = sorted(peaks, key=lambda peak: peak[0])[-_KEPT_PEAKS:]
    best = max([start, *(climber.finished(ratios) for _, ratios in peaks)], key=climber.weakest)
    return climber.stepped(best)


class AngleClimber:
    """Local searches over the ratios of all of a geometry's lines."""

    def __init__(self, geometry: PrincipalAngles, limits: DeviceLimits, rank: int) -> None:
        self._geometry, self._limits, self._rank = geometry, limits, rank
        self._lines = lines = geometry.lines
        ends = np.c_[limits.near[lines], limits.far[lines]]
        self._low, self._high = ends.min(axis=1), ends.max(axis=1)

    def _move(self, settings: Floats) -> Floats:
        """A ratio for every line, from the optimiser's variables."""
        ratios = np.ones(len(self._limits.far))
        ratios[self._lines] = settings
        return ratios

    def weakest(self, ratios: Floats) -> float:
        return float(self._geometry.tangents(ratios, self._lines, self._rank)[0])

    def corner(self, rng: np.random.Generator) -> Floats:
        return self._move(self._limits.far[self._lines, rng.integers(2, size=len(self._lines))])

    def tiny_move(self, rng: np.random.Generator) -> Floats:
        spread = _TINY_MOVE * (self._high - self._low)
        return self._move(np.clip(rng.normal(1, spread), self._low, self._high))

    def peak(self, ratios: Floats, sharpness: float, steps: int) -> tuple[float, Floats]:
        """The height and the move at a local maximum of the soft minimum. Ratios may cross 1."""
        from scipy.optimize import Bounds, minimize

        settings = minimize(
            self._depth,
            ratios[self._lines],
            args=(sharpness,),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(self._low, self._high),
            options={"maxiter": steps},
        ).x
        ratios = self._move(self._limits.snap(self._lines, settings))
        return self._height(ratios), ratios

    def flipped(self, ratios: Floats) -> Floats:
        """Try each device at its far limit on the other side of 1.

        No climb takes a device there if the dimension needs it, for the angle is 0 on the way.
        """
        height, untried = self._height(ratios), len(self._lines)
        for line in np.tile(self._lines, _FLIP_PASSES).tolist():
            if not untried:
                break
            untried -= 1
            trial = ratios.copy()
            trial[line] = self._limits.far[line, int(ratios[line] < 1)]
            if (higher := self._height(trial)) > height:
                height, ratios, untried = higher, trial, len(self._lines) - 1
        return ratios

    def _height(self, ratios: Floats) -> float:
        return soft_minimum(self._geometry.tangents(ratios, self._lines, self._rank), _SHARP)[0]

    def _slopes(self, settings: Floats) -> tuple[Floats, Floats]:
        return self._geometry.tangent_slopes(self._move(settings), self._lines, self._rank)

    def _depth(self, settings: Floats, sharpness: float) -> tuple[float, Floats]:
        tangents, slopes = self._slopes(settings)
        height, weights = soft_minimum(tangents, sharpness)
        return -height, -weights @ slopes

    def finished(self, ratios: Floats, cuts: Sequence[Cut] = ()) -> Floats:
        """Maximise t subject to the smallest tangents being at least t, and to the `cuts`.

        Each device stays on its side of 1.
        """
        from scipy.optimize import minimize

        start = ratios[self._lines]
        latest: dict[bytes, tuple[Floats, Floats]] = {}

        def margins(point: Floats) -> tuple[Floats, Floats]:
            """What must not be negative, and its derivatives by the ratios and by t."""
            if (key := point.tobytes()) not in latest:
                x, least = point[:-1], point[-1]
                tangents, slopes = (each[:_ACTIVE_ANGLES] for each in self._slopes(x))
                values = np.r_[tangents - least, [most - row @ x for row, most in cuts]]
                rows = [np.c_[slopes, -np.ones(len(slopes))], *(np.r_[-row, 0] for row, _ in cuts)]
                latest.clear()
                latest[key] = values, np.vstack(rows)
            return latest[key]

        downhill = np.r_[np.zeros(len(start)), -1.0]
        result = minimize(  # type: ignore[call-overload]
            lambda point: (-point[-1], downhill),
            np.r_[start, 0.0],
            jac=True,
            method="SLSQP",
            bounds=[*zip(*self._limits.side(self._lines, start), strict=True), (0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda x: margins(x)[0],
                "jac": lambda x: margins(x)[1],
            },
            options={"maxiter": _FINE_STEPS, "ftol": _FINE_TOLERANCE},
        )
        return self._move(self._limits.snap(self._lines, result.x[:-1]))

    def stepped(self, ratios: Floats) -> Floats:
        """Recover what rounding to steps has cost, by coordinate search over those devices."""
        weakest = self.weakest(ratios)
        for line in np.tile(self._lines[self._limits.stepped[self._lines]], _PASSES):
            for setting in np.unique(self._limits.ladder(np.array([line]), _RUNGS)).tolist():
                trial = ratios.copy()
                trial[line] = setting
                if (wider := self.weakest(trial)) > weakest + _GAIN:
                    weakest, ratios = wider, trial
        return ratios
