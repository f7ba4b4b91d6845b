"""The result of `calibrate`."""

from dataclasses import dataclass

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.corrections import Corrections
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meter_noise import MeterNoise
from gridmtd.model.plain_names import QUANTITY_NAMES
from gridmtd.model.readings import MeterPoints
from gridmtd.model.result import Record, Records, Result, derived, unlisted

# Version 2 adds the meters' noise, which a release that knows only version 1 would ignore in
# silence. A calibration that has none is still saved as version 1.
CALIBRATION_VERSION = 2
_LISTED = 10


def _percent(values: Floats, draws: Floats) -> tuple[Floats, Floats]:
    """Logarithms of factors as errors in percent, with their σ from the posterior samples."""
    return 100 * np.expm1(values), 100 * np.sqrt(np.mean(draws**2, axis=-1))


def _branches(result: "Calibration") -> list[Record]:
    error, spread = _percent(result.corrections.branches, result.corrections.branch_draws)
    table = result.grid.branches
    has = np.array([table.x_pu, table.r_pu, table.charging_pu]) != 0
    has[1:] &= result.model == "ac"
    records = []
    for row in np.argsort(-abs(error).max(axis=0), kind="stable").tolist():
        record = result.grid.branch_record(row + 1)
        for place, name in enumerate(("x", "r", "charging")):
            record[f"{name}_error_percent"] = float(error[place, row]) if has[place, row] else None
            record[f"{name}_sigma_percent"] = float(spread[place, row]) if has[place, row] else None
        records.append(record)
    return records


def _meters(result: "Calibration") -> list[Record]:
    error, spread = _percent(result.corrections.gains, result.corrections.gain_draws)
    noise, offset_spread = _noise_of(result), _offset_spread(result)
    is_learnt = (spread > 0) | (result.meter_noise is not None)
    return [
        {
            "meter": result.meter_names[index],
            "gain_error_percent": float(error[index]),
            "gain_sigma_percent": float(spread[index]),
            "offset": float(noise.offset[index]),
            "offset_sigma": float(offset_spread[index]),
            "noise_sigma": float(noise.sigma[index]),
            "stated_sigma": float(result.points.sigma[index]),
            "correlation": float(noise.correlation[index]),
            "tail_degrees": _degrees(noise.tail[index]),
        }
        | ({"tag": result.points.tag(index)} if any(result.points.tags) else {})
        for index in np.argsort(-abs(error), kind="stable").tolist()
        if is_learnt[index]
    ]


def _noise_of(result: "Calibration") -> MeterNoise:
    return result.meter_noise or MeterNoise.stated(result.points.sigma)


def _offset_spread(result: "Calibration") -> Floats:
    draws = result.corrections.offset_draws
    return np.zeros(len(result.points)) if draws is None else np.sqrt(np.mean(draws**2, axis=-1))


def _degrees(tail: float) -> float | None:
    return float(1 / tail) if tail else None


def _noise(result: "Calibration") -> list[Record]:
    noise, points, records = _noise_of(result), result.points, []
    for quantity, name in QUANTITY_NAMES.items():
        own = points.quantity == quantity
        if own.any() and (result.model == "ac" or quantity == Quantity.MW):
            spread = noise.sigma[own] / points.sigma[own]
            offsets = noise.offset[own] / points.sigma[own]
            records.append(
                {
                    "quantity": name,
                    "meters": int(own.sum()),
                    "spread": float(np.median(spread)),
                    "largest_spread": float(spread.max()),
                    "offset_spread": float(np.sqrt(np.mean(offsets**2))),
                    "correlation": float(np.median(noise.correlation[own])),
                    "largest_correlation": float(noise.correlation[own].max()),
                    "tail_degrees": _degrees(float(np.median(noise.tail[own]))),
                }
            )
    return records


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Result):
    """The errors in a grid's branch data and meters that a history shows.

    Readings fix some errors only in combination. `check` needs no more than that, but a single
    figure is only as good as the σ beside it.

    Attributes
    ----------
    grid : Grid
        The grid as its file has it.
    format_version : int
        Of the calibration file that `save` writes.
    case : str
        The grid's name.
    model : str
        `dc` or `ac`.
    model_error, meter_error : float
        How large the errors were taken to be beforehand, in percent.
    snapshots, snapshots_used, moves_used : int
        How many the history has, how many were fitted, and under how many moves.
    misfit_before, misfit_after : float
        The median chi-square statistic for each degree of freedom. Noise alone gives 1.
    looks_attacked : bool
        Whether some of the history does. Such snapshots are not fitted.
    events : tuple of dict
        What `monitor` would report of the history.
    moved_settings : tuple of dict
        Each tap, phase shift and bank that was not where the file or the readings have it: the
        `setting`, such as `tap:8`, and the `least` and the `most` that it was estimated to be.
    notices : tuple of str
        Warnings, and what was left out.
    furthest_branches, furthest_meters : list of dict
        The first ten of `branches` and of `meters`.
    branches : list of dict
        The furthest off first: `x_error_percent` and its `x_sigma_percent`, and so for `r` and
        `charging`. The truth is the file's value times 1 plus the error.
    meters : list of dict
        Likewise each `meter` of which something was learnt, with `gain_error_percent` and
        `gain_sigma_percent`. In its own unit it has an `offset`, known to `offset_sigma`, and noise
        of `noise_sigma` where `stated_sigma` was given. That noise has a `correlation` from scan to
        scan, and Student's `tail_degrees` of freedom, or None if it is normal. If the meters table
        gave tags, each has its `tag` too.
    noise : list of dict
        For each `quantity` that some `meters` read: the median `spread` and the `largest_spread` of
        their noise, and the root mean square `offset_spread` of their offsets, all in stated σ.
        Then the median `correlation`, the `largest_correlation`, and the median `tail_degrees`.
    """

    grid: Grid = unlisted()
    corrections: Corrections = unlisted()
    points: MeterPoints = unlisted()
    meter_noise: MeterNoise | None = unlisted()
    meter_names: tuple[str, ...] = unlisted()
    branches: list[Record] = derived(_branches, key=False)
    meters: list[Record] = derived(_meters, key=False)

    format_version: int = derived(lambda r: CALIBRATION_VERSION if r.meter_noise else 1)
    case: str = derived(lambda r: r.grid.name)
    model: str
    model_error: float
    meter_error: float
    snapshots: int
    snapshots_used: int
    moves_used: int
    misfit_before: float
    misfit_after: float
    looks_attacked: bool
    events: tuple[Record, ...]
    moved_settings: tuple[Record, ...]
    notices: tuple[str, ...]
    furthest_branches: list[Record] = derived(lambda r: r.branches[:_LISTED])
    furthest_meters: list[Record] = derived(lambda r: r.meters[:_LISTED])
    noise: list[Record] = derived(_noise)

    def tables(self) -> dict[str, Records]:
        return {
            "branches": self.branches,
            "meters": self.meters,
            "noise": self.noise,
            "summary": [self._figures()],
        }

    def _headline(self) -> str:
        return f"{self.case}: misfit {self.misfit_before:.3g} before, {self.misfit_after:.3g} after"
