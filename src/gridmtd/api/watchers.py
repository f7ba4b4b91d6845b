"""The arguments about an attacker who watches, which several public functions share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridmtd import defaults
from gridmtd.api.arguments import whole
from gridmtd.api.conditions import Conditions, freezes
from gridmtd.api.trust import Metering, false_flow_of
from gridmtd.arrays import Floats
from gridmtd.detection.assessment import Assessment
from gridmtd.detection.detector import AlarmRule
from gridmtd.errors import InputError
from gridmtd.formats.saved_moves import SavedMove
from gridmtd.formats.tables.sheets import TableSource
from gridmtd.formats.tables.side_tables import read_periods
from gridmtd.model.candidate import Candidate
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.period import Period
from gridmtd.planning.schedules.dispatched_draws import DispatchedDraws
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.drawing import DrawingRule, require_noise
from gridmtd.secrecy.watched_results import WatchedRates
from gridmtd.studies.watched_trials import Watcher

Assessed = TypeVar("Assessed", bound=Assessment)

_LONGEST_WATCH = 10**6  # over a month of snapshots three seconds apart


def watch_of(watch: int | None) -> int | None:
    return None if watch is None else whole("watch", watch, 0, _LONGEST_WATCH)


def loads_of(periods: Sequence[Period] | None) -> Floats | None:
    """Periods by nodes."""
    return None if periods is None else np.array([each.load_mw for each in periods])


def drawing_of(
    model: MeasurementModel,
    move: Move,
    own: Iterable[Candidate],
    alarm: AlarmRule,
    conditions: Conditions,
    loads_mw: Floats | None,
) -> DrawingRule:
    """The distribution that `schedule` would use for a move's devices and their `own` limits."""
    limits = DeviceLimits(model.grid, defaults.RANGE, own, conditions.min_move)
    lines, either_limit = move.lines(model.grid), conditions.draws is not None
    return DrawingRule(model, limits, lines, alarm, conditions.watch, loads_mw, either_limit)


def secret_draws(
    model: MeasurementModel,
    move: Move,
    own: Sequence[Candidate],
    alarm: AlarmRule,
    conditions: Conditions,
    loads_mw: Floats | None,
) -> DispatchedDraws:
    """Those draws as the dispatch would leave them."""
    if conditions.min_move and freezes(model.grid, own, conditions.min_move):
        conditions = replace(conditions, min_move=0.0)  # as a schedule would
    drawing = drawing_of(model, move, own, alarm, conditions, loads_mw)
    return DispatchedDraws(drawing, conditions.max_cost_increase)


def with_secret_moves(
    result: Assessed, metering: Metering, conditions: Conditions, loads_mw: Floats | None
) -> Assessed:
    """The result with what secret moves of its devices achieve, and what it was made under."""
    model, alarm = result.scoring.model, result.scoring.alarm
    draws = secret_draws(model, result.move, result.limits, alarm, conditions, loads_mw)
    watching = WatchedRates(draws.drawing, secured=metering.secured)
    return replace(
        result,
        bounds=result.bounds or false_flow_of(draws, metering, conditions, loads_mw),
        watching=watching,
        notices=(*result.notices, *watching.notices),
        made_under=conditions.record(result.grid),
    )


def watcher_of(
    meters: Meters,
    alarm: AlarmRule,
    conditions: Conditions,
    saved: list[SavedMove],
    move: int | None,
    watch: int,
    load: "TableSource | None",
    jitter: float,
) -> Watcher:
    """The attacker who watches a schedule's `saved` moves, or fresh draws for a plan's devices."""
    require_noise(alarm)
    model, grid, terms = MeasurementModel.of(meters), meters.grid, saved[0].terms
    if isinstance(load, str) and load == "daily":
        raise InputError("--watch needs the load as a table of periods, not the made-up day")
    loads_mw = loads_of(None if load is None else read_periods(grid, load))
    drawing = drawing_of(model, saved[0].move, saved[0].limits, alarm, conditions, loads_mw)
    if not len(drawing.lines):
        raise InputError("there is no device to watch; give a plan or a schedule with --plan")
    if not terms.is_schedule:
        return Watcher(drawing, watch, jitter, (), drawing.loads_mw)
    if loads_mw is None and terms.has_periods and terms.watch is not None:
        raise InputError("these moves were drawn to suit a table of load; give it with --load")
    periods = np.arange(len(saved)) + (move or 1) - 1
    if loads_mw is not None and len(loads_mw) <= periods[-1]:
        raise InputError(f"the load table has no period for move {periods[-1] + 1}; add rows")
    loads = drawing.loads_mw if loads_mw is None else loads_mw[periods]
    return Watcher(drawing, watch, jitter, [each.move for each in saved], loads)
