"""The settings that a device on each line can take."""

from collections.abc import Iterable

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.defaults import RANGE
from gridmtd.errors import InputError
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid

DECIMALS = 6  # of a ratio that is free to take any value
SMALLEST_MOVE = 1e-3  # the least distance from 1 of a device that moves, unless it has less room
_ROUNDING = 1e-9  # in steps, so that a limit that lies on a step counts as reaching it
_PERCENT_FROM = 10  # no device's least ratio is as high


class DeviceLimits:
    """Each line's settings, as an interval on either side of 1.

    `near` and `far` are lines by 2: the settings closest to 1 and furthest from it, below 1 in
    column 0 and above it in column 1. A one-sided device has its one side in both columns, and a
    line with no setting has 1 throughout.
    """

    def __init__(
        self,
        grid: Grid,
        ratio_range: tuple[float, float] = RANGE,
        own: Iterable[Candidate] = (),
        min_move: float = 0.0,
    ) -> None:
        low, high = ratio_range
        if not 0 < low <= high < np.inf or low == high == 1:
            raise InputError(
                f"the range {low:g}:{high:g} is unusable; give positive ratios, the lower first, "
                "such as 0.8:1.2"
            )
        if low >= _PERCENT_FROM:
            raise InputError(
                f"the range {low:g}:{high:g} looks like percent; give ratios, as in "
                f"{low / 100:g}:{high / 100:g}"
            )
        if not 0 <= min_move < np.inf:
            raise InputError(f"the least move is {min_move}; it must be 0 or more")
        self._grid, network = grid, grid.network
        table = np.tile([low, high, 0.0, 0.0], (network.lines, 1))
        for candidate in own:
            row = table[grid.device_line(candidate.branch)]
            given = (candidate.min_ratio, candidate.max_ratio, candidate.step, candidate.step_x_pu)
            row[:] = [value or earlier for value, earlier in zip(given, row, strict=True)]
            if row[0] > row[1] or (row[2] and row[3]):
                raise InputError(
                    f"{grid.branch_label(candidate.branch)} has limits that conflict; give both "
                    "min_ratio and max_ratio, and one kind of step",
                    "branch",
                    [candidate.branch],
                )
        self._table = table  # lines by 4: min_ratio, max_ratio, step and step_x_pu
        self.stepped: Flags = table[:, 2] + table[:, 3] > 0
        self._by_reactance = table[:, 3:] > 0
        step = table[:, 2] + table[:, 3] / abs(network.x_pu)
        self._step = np.where(self.stepped, step, 1)[:, None]

        lows, highs = table[:, :1], table[:, 1:2]
        far = np.hstack([lows, highs])
        least = np.maximum(min_move, np.minimum(SMALLEST_MOVE, abs(far - 1)))
        near = np.round(1 + least * [-1, 1], 12)
        near = np.hstack([np.minimum(near[:, :1], highs), np.maximum(near[:, 1:], lows)])
        outward = np.array([-1, 1])
        far_steps = np.floor(self._steps(far) * outward + _ROUNDING)
        near_steps = np.maximum(
            np.ceil(self._steps(np.maximum(near, 1e-9)) * outward - _ROUNDING), 1
        )
        stepped = self.stepped[:, None]
        exists = np.where(
            stepped, far_steps >= near_steps, ((far - near) * outward >= 0) & (far != 1)
        )
        self.usable: Flags = exists.any(axis=1)

        def settings(free: Floats, steps: Floats) -> Floats:
            values = np.where(stepped, self._ratios(np.where(exists, steps * outward, 0)), free)
            return np.where(exists, values, np.where(exists, values, 1.0)[:, ::-1])

        self.near, self.far = settings(near, near_steps), settings(far, far_steps)
        self.one_setting: Flags = self.usable & (np.ptp(np.c_[self.near, self.far], axis=1) == 0)
        # Such a device is either in or bypassed, so a secret move must let it idle at random.
        self.on_off: Flags = self.one_setting & (min_move == 0)

    def _steps(self, ratios: Floats, lines: Ints | slice = slice(None)) -> Floats:
        """Steps from 1: (λ − 1)/step, or (1 − 1/λ)·|x|/step_x for modules. `_ratios` inverts it."""
        return np.where(self._by_reactance[lines], 1 - 1 / ratios, ratios - 1) / self._step[lines]

    def _ratios(self, steps: Floats, lines: Ints | slice = slice(None)) -> Floats:
        change, by_reactance = steps * self._step[lines], self._by_reactance[lines]
        ratios = np.where(by_reactance, 1 / (1 - change * by_reactance), 1 + change)
        return ratios.round(12)

    def side(self, lines: Ints, ratios: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest settings on the side of 1 that each ratio is on."""
        rows, column = lines.reshape(-1, *[1] * (ratios.ndim - 1)), (ratios > 1).astype(int)
        near, far = self.near[rows, column], self.far[rows, column]
        return np.minimum(near, far), np.maximum(near, far)

    def snap(self, lines: Ints, ratios: Floats) -> Floats:
        """The nearest settings other than 1, given one ratio or a row of them for each line."""
        wanted = ratios[:, None] if ratios.ndim == 1 else ratios
        low, high = self.side(lines, wanted)
        inside = np.clip(wanted, low, high)
        settings = np.clip(np.round(inside, DECIMALS), low, high)
        if (stepped := self.stepped[lines, None]).any():
            whole = self._ratios(np.round(self._steps(inside, lines)), lines)
            settings = np.where(stepped, whole, settings)
        return settings.reshape(ratios.shape)

    def draw(self, lines: Ints, count: int, rng: np.random.Generator) -> Floats:
        """`count` settings for each line, uniform over its two intervals."""
        near, far = self.near[lines], self.far[lines]
        length = abs(far - near) + 1e-12
        upper = rng.random((len(lines), count)) * length.sum(axis=1)[:, None] >= length[:, :1]
        start, end = (np.take_along_axis(each, upper.astype(int), axis=1) for each in (near, far))
        return self.snap(lines, start + (end - start) * rng.random(upper.shape))

    def ladder(self, lines: Ints, shares: Iterable[float]) -> Floats:
        """Settings on both sides, each a share of the way from `near` to `far`."""
        near, far = self.near[lines], self.far[lines]
        return self.snap(lines, np.hstack([near + (far - near) * share for share in shares]))

    def described(self, lines: Ints) -> tuple[Candidate, ...]:
        """What the devices on some lines can do, for saving with a plan."""
        branches = self._grid.network.branch[lines].tolist()
        return tuple(
            Candidate(branch, low, high, step or None, step_x or None)
            for branch, (low, high, step, step_x) in zip(
                branches, self._table[lines].tolist(), strict=True
            )
        )
