"""What `check`, `monitor` and `calibrate` share: from their arguments to a setting and a stream."""

import math
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TextIO, TypeAlias

import numpy as np

from gridmtd.api.arguments import model_of, whole
from gridmtd.api.conditions import Conditions
from gridmtd.api.moves import PlanSource, known_move_of, saved_move, saved_moves
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError, listed
from gridmtd.formats.calibrations import CalibrationSource, corrections_for
from gridmtd.formats.tables.lists import MeterList, meter_listings
from gridmtd.formats.tables.reading_rules import ReadingRules
from gridmtd.formats.tables.sheets import TableSource, is_frame
from gridmtd.formats.tables.snapshot_tables import TableReadings, open_readings
from gridmtd.formats.tables.tags import Listing, Tags
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.readings import Batch, CarryOver, Noise, Point, Readings
from gridmtd.monitoring.inputs.busbars import SummedBusbars
from gridmtd.monitoring.inputs.losses import shows_losses
from gridmtd.monitoring.inputs.protection import Protection
from gridmtd.monitoring.inputs.shunt_convention import included_shunts, shunt_notices
from gridmtd.monitoring.options import EstimatorOptions

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

ReadingsSource: TypeAlias = "TableSource | TextIO | Mapping[str, ArrayLike] | ArrayLike"

TRUSTED = ("protected_meters", "zero_injection")  # what every test of readings takes from a plan
STATED = ("model_error", "meter_error")  # which a calibration takes the place of
_CONDITIONS = {each.name for each in fields(Conditions)}


@dataclass(frozen=True)
class Decisions:
    """What the first readings of a run decide. Its later parts keep to that."""

    model: str
    errors: DataErrors
    included_shunts: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: EstimatorOptions) -> "Decisions":
        return cls("ac" if options.ac else "dc", options.errors, options.included_shunts)


@contextmanager
def opened_readings(
    grid: Grid,
    source: ReadingsSource,
    *,
    plan: PlanSource,
    move: int | None,
    known: PlanSource = None,
    known_move: int | None = None,
    meters: "MeterList | None",
    noise: Noise,
    interval: float | None,
    hold: float | None = None,
    settle: int = 0,
    alarm: AlarmRule,
    model: str | None,
    errors: DataErrors,
    conditions: Conditions,
    recalled: Collection[str] = TRUSTED,
    lacks: Collection[str] = (),
    calibration: "CalibrationSource | None" = None,
    carried: CarryOver | None = None,
    in_order: bool,
    decided: Decisions | None = None,
) -> Iterator[tuple[EstimatorOptions, Readings, Conditions]]:
    """`conditions` say what an attacker cannot alter, and come back filled in from the plan's.

    Those that are `recalled` are taken from it, and those that the job `lacks` get a notice.
    """
    if not 0 < (1 if interval is None else interval) < math.inf:
        raise InputError(f"the interval is {interval}; give the seconds between snapshots")
    if alarm.noiseless and (errors or calibration is not None):
        raise InputError("errors in the data and calibrations need noise; give --sigma-mw above 0")
    saved = saved_moves(grid, plan)
    old = known_move_of(grid, known, known_move)
    moves, learnt = [each.whole for each in saved], old.whole
    conditions, grid = conditions.recalling(
        grid, saved[0], _CONDITIONS - {*recalled, *lacks}, lacks
    )
    if {*STATED} <= {*recalled}:
        errors = DataErrors(conditions.model_error, conditions.meter_error)
    grid = grid.noting(*old.notices)
    numbers = range(1, len(saved) + 1) if saved[0].terms.is_schedule else ()
    if move is not None and move not in numbers:
        saved_move(grid, plan, move)  # which says what is wrong with the number
    listings = None if meters is None else meter_listings(grid, meters)
    protected = _protected_points(grid, conditions.protected_meters)
    rules = ReadingRules(
        tags=Tags(grid, listings),
        noise=noise,
        moves=0 if plan is None else len(moves),
        move=move or (1 if len(moves) == 1 else None),
        in_order=in_order,
        interval=interval or 0.0,
        hold=hold or 0.0,
        carried=carried,
    )
    with open_readings(grid, _as_table(grid, source, listings), rules) as readings:
        summed = SummedBusbars(grid, readings)
        points, numbered = summed.points, dict(enumerate(moves, start=1))
        options = EstimatorOptions(
            grid,
            points,
            summed.status_rows,
            numbered,
            learnt,
            alarm,
            False,
            errors,
            conditions.zero_injection,
            protection=Protection.of(grid, points, protected),
            settle=whole("settle", settle, 0),
            keeps_one_move=move is not None and not readings.names_moves,
            setting_tags=rules.tags.of_settings,
        )
        if calibration is not None:
            corrections, meter_noise, calibrated_on, notices = corrections_for(
                grid, points, calibration
            )
            points = replace(points, sigma=meter_noise.sigma) if meter_noise else points
            options = replace(options, corrections=corrections, points=points, noise=meter_noise)
            model = model or calibrated_on
            readings.add_notices(*notices)
        if decided:
            options, model = replace(options, errors=decided.errors), model or decided.model
        first = readings.first and summed.summed(readings.first)
        ac = _is_ac(options, readings, first, model)
        if readings.gives_shunts and not ac:
            readings.add_notices("The DC model has no reactive power, so the shunts are not used.")
        options = replace(options, ac=ac)
        if decided:
            options = replace(options, included_shunts=decided.included_shunts)
        elif first:
            included = included_shunts(options, first, readings.gives_shunts)
            options = replace(options, included_shunts=included)
        readings.add_notices(*shunt_notices(options))
        yield options, summed, conditions


def _protected_points(grid: Grid, source: "MeterList | None") -> list[Point]:
    listings = [] if source is None else meter_listings(grid, source)
    if others := [each.name for each in listings if not isinstance(each.signal, tuple)]:
        raise InputError(
            f"{listed(others)} is no meter, so it cannot be protected; name meters such as from:7"
        )
    return [each.signal for each in listings if isinstance(each.signal, tuple)]


def sources_of(options: EstimatorOptions) -> list[Grid | Move]:
    """What a result on these readings is made from, and so is as secret as."""
    return [options.grid, options.known, *options.moves.values()]


def _is_ac(
    options: EstimatorOptions, readings: TableReadings, first: Batch | None, model: str | None
) -> bool:
    """Also gives notice of the choice, and of the meters that it leaves unused."""
    grid, points = options.grid, options.points
    on_switches = np.flatnonzero(points.slots(grid) < 0)
    on_switches = on_switches[points.terminal[on_switches] > 0]
    if (on_switches := on_switches[grid.branches.in_service[points.row[on_switches]]]).size:
        names = listed([points.label(grid, each) for each in on_switches.tolist()], 5)
        readings.add_notices(f"Readings of {names} are not used: the model has no flow there.")
    others = int((points.quantity != Quantity.MW).sum())
    if model is not None:
        if model_of(model) == "dc" and others:
            readings.add_notices(f"The DC model reads MW alone, so {others:,} meters are not used.")
        return model == "ac"
    if not others and first and shows_losses(options, first):
        readings.add_notices("The readings show losses, so the AC model is used.")
        return True
    return others > 0


def _as_table(grid: Grid, source: Any, listings: list[Listing] | None) -> Any:
    """Arrays and dictionaries become data frames, and '-' standard input."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise InputError("standard input is closed; give the readings as a file")
        return sys.stdin
    if isinstance(source, str | os.PathLike) or hasattr(source, "readline"):
        return source
    import pandas as pd

    if isinstance(source, pd.Series):
        source = source.to_frame().T
    elif isinstance(source, Mapping):
        try:
            source = pd.DataFrame({key: np.atleast_1d(values) for key, values in source.items()})
        except ValueError:
            raise InputError(
                "give each meter the same number of readings, in a flat list"
            ) from None
    elif not is_frame(source):
        names = Meters.full(grid).names if listings is None else [each.name for each in listings]
        try:
            source = pd.DataFrame(np.atleast_2d(np.asarray(source, dtype=float)), columns=names)
        except (TypeError, ValueError):
            raise InputError(
                f"each row of an array of readings needs a number for each of {len(names):,} "
                "meters; say with `meters` which its columns are"
            ) from None
    if isinstance(source.index, pd.DatetimeIndex) and source.index.name is None:
        source = source.rename_axis("time")
    if source.index.name is not None and source.index.name not in source.columns:
        source = source.copy().reset_index()
    return source
