"""Calibration files. The layout is in docs/formats.md."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from gridmtd.errors import InputError, listed
from gridmtd.formats.grid_signatures import check_signature, grid_signature
from gridmtd.formats.json_files import json_file
from gridmtd.model.calibration import CALIBRATION_VERSION, Calibration
from gridmtd.model.corrections import Corrections
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity, parse_meter
from gridmtd.model.readings import MeterPoints

CalibrationSource: TypeAlias = Calibration | str | os.PathLike[str]

_DECIMALS = 8  # of a logarithm; errors that nearly cancel must still do so when they are read back
_LARGEST = 5  # a logarithm beyond this is no calibration


def calibration_document(result: Calibration) -> dict[str, Any]:
    arrays = {
        key: np.round(value, _DECIMALS).tolist() for key, value in vars(result.corrections).items()
    }
    corrections = {"meters": list(result.meter_names), **arrays}
    return result.to_dict() | {"grid": grid_signature(result.grid), "corrections": corrections}


def corrections_for(
    grid: Grid, points: MeterPoints, source: CalibrationSource
) -> tuple[Corrections, str, list[str]]:
    """The corrections for some meters, the model that they were learnt on, and notices."""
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
) -> tuple[Corrections, str, list[str]]:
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
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"the file is damaged ({error!r}); calibrate again") from None

    own = zip(points.quantity.tolist(), points.terminal.tolist(), points.row.tolist(), strict=True)
    place = np.array([places.get(point, -1) for point in own])
    gains = np.where(place < 0, 0, gains[place])
    gain_draws = gain_draws[place] * (place >= 0)[:, None]
    new = np.flatnonzero((place < 0) & (points.quantity <= Quantity.MVAR))
    gain_draws[new] = prior * np.random.default_rng(0).standard_normal((len(new), draws))
    notices = []
    if new.size:
        names = listed([points.label(grid, each) for each in new.tolist()], 5)
        notices.append(f"The calibration lacks {names}, so their gains count as unknown.")
    if document.get("looks_attacked"):
        notices.append("Some of the history behind this calibration looked attacked.")
    return Corrections(branches, gains, branch_draws, gain_draws), model, notices
