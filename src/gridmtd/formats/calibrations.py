"""Calibration files. The layout is in docs/formats.md."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import InputError, listed
from gridmtd.formats.grid_signatures import check_signature, grid_signature
from gridmtd.formats.json_files import json_file
from gridmtd.model.calibration import CALIBRATION_VERSION, Calibration
from gridmtd.model.corrections import Corrections
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, parse_meter
from gridmtd.model.meter_noise import MeterNoise
from gridmtd.model.readings import MeterPoints

CalibrationSource: TypeAlias = Calibration | str | os.PathLike[str]

_DECIMALS = 8  # of a logarithm; errors that nearly cancel must still do so when they are read back
_LARGEST = 5  # a logarithm beyond this is no calibration


def calibration_document(result: Calibration) -> dict[str, Any]:
    arrays = {
        key: np.round(value, _DECIMALS).tolist()
        for key, value in vars(result.corrections).items()
        if value is not None
    }
    corrections: dict[str, Any] = {"meters": list(result.meter_names), **arrays}
    if result.meter_noise:
        noise = vars(result.meter_noise) | {"stated_sigma": result.points.sigma}
        corrections["noise"] = {key: value.tolist() for key, value in noise.items()}
    return result.to_dict() | {"grid": grid_signature(result.grid), "corrections": corrections}


def corrections_for(
    grid: Grid, points: MeterPoints, source: CalibrationSource
) -> tuple[Corrections, MeterNoise | None, str, list[str]]:
    """The corrections and the noise for some meters, the model that was fitted, and notices."""
    if isinstance(source, Calibration):
        return _from_document(grid, points, calibration_document(source))
    with json_file(source) as document:
        if document is None:
            raise InputError(
                f"{source} is not a calibration; give the .json file that calibrate saves"
            )
        return _from_document(grid, points, document)


def _from_document(
    grid: Grid, points: MeterPoints, document: Mapping[str, Any]
) -> tuple[Corrections, MeterNoise | None, str, list[str]]:
    version = document.get("format_version")
    if "corrections" not in document or not isinstance(version, int):
        raise InputError("not a calibration; give the file that calibrate saves with --out")
    if version > CALIBRATION_VERSION:
        raise InputError(f"format version {version} is newer than this gridmtd; upgrade gridmtd")
    try:
        check_signature(grid, document["grid"], "calibration", "calibrate this grid afresh")
        saved, model = document["corrections"], document["model"]
        places = {parse_meter(grid, name): place for place, name in enumerate(saved["meters"])}
        branches, gains, branch_draws, gain_draws = arrays = [
            np.array(saved[key], dtype=float)
            for key in ("branches", "gains", "branch_draws", "gain_draws")
        ]
        shapes, draws = ((3, len(grid.branches)), (len(places),)), gain_draws.shape[-1]
        if [each.shape for each in arrays] != [*shapes, *((*shape, draws) for shape in shapes)]:
            raise ValueError("its arrays do not fit together")
        if not (draws > 1 and all((abs(each) < _LARGEST).all() for each in arrays)):
            raise ValueError("its numbers are out of range")
        prior = float(document["meter_error"]) / 100
        learnt = _saved_noise(saved, draws) if version > 1 else None
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged ({error!r}); calibrate again") from None

    own = zip(points.quantity.tolist(), points.terminal.tolist(), points.row.tolist(), strict=True)
    place = np.array([places.get(point, -1) for point in own])
    gains = np.where(place < 0, 0, gains[place])
    gain_draws = gain_draws[place] * (place >= 0)[:, None]
    priors = np.where(
        points.quantity <= Quantity.MVAR, prior, _kinds_sizes(gains, gain_draws, points, place)
    )
    new = np.flatnonzero((place < 0) & ((points.quantity <= Quantity.MVAR) | (priors > 0)))
    unknown = np.random.default_rng(0).standard_normal((len(new), draws))
    gain_draws[new] = priors[new, None] * unknown
    notices = []
    if new.size:
        names = listed([points.label(grid, each) for each in new.tolist()], 5)
        notices.append(f"The calibration lacks {names}, so their gains count as unknown.")
    if document.get("looks_attacked"):
        notices.append("Some of the history behind this calibration looked attacked.")
    noise, offset_draws = None, None
    if learnt:
        noise, offset_draws = _noise_for(points, place, learnt)
        restated = ~np.isclose(points.sigma, learnt["stated_sigma"][place]) & (place >= 0)
        if (unused := np.flatnonzero(restated & (noise.sigma != points.sigma))).size:
            names = listed([points.label(grid, each) for each in unused.tolist()], 5)
            notices.append(
                f"The calibration has learnt the noise of {names}, so the σ that is now stated "
                "has no effect there. Calibrate again if those meters have changed."
            )
    corrections = Corrections(branches, gains, branch_draws, gain_draws, offset_draws)
    return corrections, noise, model, notices


def _saved_noise(saved: Mapping[str, Any], draws: int) -> dict[str, Floats]:
    """The fields of `MeterNoise`, `stated_sigma` and any `offset_draws`, by the file's meters."""
    keys, count = ("sigma", "offset", "correlation", "tail", "stated_sigma"), len(saved["meters"])
    arrays: dict[str, Floats] = {
        key: np.array(saved["noise"][key], dtype=float).reshape(count) for key in keys
    }
    if "offset_draws" in saved:
        arrays["offset_draws"] = np.array(saved["offset_draws"], dtype=float).reshape(count, draws)
    shares = np.r_[arrays["correlation"], 2 * arrays["tail"]]  # beyond these there is no variance
    is_positive = (np.r_[arrays["sigma"], arrays["stated_sigma"]] > 0).all()
    is_finite = all(np.isfinite(each).all() for each in arrays.values())
    if not (is_finite and is_positive and ((shares >= 0) & (shares < 1)).all()):
        raise ValueError("its noise is out of range")
    return arrays


def _noise_for(
    points: MeterPoints, place: Ints, learnt: Mapping[str, Floats]
) -> tuple[MeterNoise, Floats | None]:
    """Also the draws of the offsets. A meter whose `place` is −1 gets the median of its kind.

    Where the history agreed with the σ that was stated then, the one that is stated now holds.
    """
    own, is_new = {key: values[place] for key, values in learnt.items()}, place < 0
    spread = own["sigma"] / own["stated_sigma"]
    for quantity in np.unique(points.quantity[is_new]):
        kind = points.quantity == quantity
        for values, stated in ((spread, 1.0), (own["correlation"], 0.0), (own["tail"], 0.0)):
            known = values[kind & ~is_new]
            values[kind & is_new] = np.median(known) if known.size else stated
    sigma = np.where(is_new | (spread == 1), spread * points.sigma, own["sigma"])
    offset, draws = np.where(is_new, 0, own["offset"]), own.get("offset_draws")
    if draws is not None:
        unknown = np.random.default_rng(1).standard_normal((is_new.sum(), draws.shape[1]))
        draws[is_new] = _kinds_sizes(offset, draws, points, place)[is_new, None] * unknown
    return MeterNoise(sigma, offset, own["correlation"], own["tail"]), draws


def _kinds_sizes(errors: Floats, draws: Floats, points: MeterPoints, place: Ints) -> Floats:
    """For each meter, the root mean square of the true errors of the known meters of its kind."""
    squares = (errors**2 + np.mean(draws**2, axis=1)) * (place >= 0)
    totals, counts = (np.bincount(points.quantity, each) for each in (squares, place >= 0))
    return np.asarray(np.sqrt(totals / np.maximum(counts, 1))[points.quantity])
