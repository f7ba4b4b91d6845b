"""The first look at a feed, in time order: which readings are not to be taken as those of now."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.readings import FILE_SETTINGS, Batch, StatedSettings
from gridmtd.model.telemetry import NO_FINDINGS, TelemetryFindings, UnitFault
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.telemetry.frozen_units import FrozenUnitTest, RepeatRuns
from gridmtd.monitoring.telemetry.late_units import LagEvidence, LateUnitTest
from gridmtd.monitoring.telemetry.lost_units import BlankRuns, placeholders
from gridmtd.monitoring.telemetry.move_response import MoveResponse
from gridmtd.monitoring.telemetry.pace import ScanClock, Settling
from gridmtd.monitoring.telemetry.terminal_units import NOTHING, TerminalUnits, indices
from gridmtd.power.cache import Cache
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel

_KEPT_RESPONSES, _KEPT_LOSSES = 2, 64  # the first hold a factorisation, the second a few numbers


@dataclass(frozen=True, eq=False)
class TelemetryState:
    blanks: BlankRuns
    repeats: RepeatRuns
    lags: LagEvidence
    clock: ScanClock = field(default_factory=ScanClock)
    settling: Settling = field(default_factory=Settling)
    switched: frozenset[int] = frozenset()  # in the last snapshot
    settings: StatedSettings = FILE_SETTINGS  # likewise
    settled_move: int | None = None  # of the last snapshot that was not settling
    placeholders: frozenset[int] = frozenset()  # in the last snapshot


class TelemetryScreen:
    """What stays the same for a whole run.

    Unless it `finds_placeholders`, a unit that reads 9999 throughout is left to be wild meters,
    which is an alarm in each snapshot.
    """

    def __init__(
        self, options: EstimatorOptions, model: MeasurementModel, finds_placeholders: bool = True
    ) -> None:
        self._options, self._model, self._finds_placeholders = options, model, finds_placeholders
        self._units = TerminalUnits(options.grid, options.points)
        self._frozen = FrozenUnitTest(options, self._units)
        self._late = LateUnitTest(options, self._units)
        self._responses, self._losses = Cache(_KEPT_RESPONSES), Cache(_KEPT_LOSSES)

    def first_state(self) -> TelemetryState:
        blanks = BlankRuns.before_any(len(self._options.points))
        return TelemetryState(blanks, self._frozen.first_state(), self._late.first_state())

    def screened(
        self, state: TelemetryState, batch: Batch, problems: Sequence[str]
    ) -> tuple[TelemetryState, list[TelemetryFindings]]:
        """The findings for each snapshot. One with a problem as a whole is no evidence."""
        options, rows = self._options, self._options.status_rows
        switched = [frozenset[int]()] * len(problems)
        differs = batch.in_service != options.grid.branches.in_service[rows]
        for place in np.flatnonzero(differs.any(axis=1)).tolist():
            switched[place] = frozenset(rows[differs[place]].tolist())
        switched = [
            options.configuration(1, own, stated).switched if stated.switched else own
            for own, stated in zip(switched, batch.settings, strict=True)
        ]
        is_unsound = np.array([bool(each) for each in problems])
        was_filled = np.zeros(len(options.points), dtype=bool)
        was_filled[list(state.placeholders)] = True
        filled = placeholders(self._units, options.points, batch.values, was_filled)
        filled &= self._finds_placeholders
        fresh = np.where(batch.held | filled | is_unsound[:, None], np.nan, batch.values)
        state, found = self._paced(state, batch, switched)
        for place in np.flatnonzero(filled.any(axis=1)).tolist():
            found[place] = replace(found[place], placeholders=frozenset(indices(filled[place])))
        state, blank = replace(state, placeholders=found[-1].placeholders), np.isnan(batch.values)
        state = self._add_lost_and_frozen(state, found, blank | filled, fresh, switched)
        if len(options.moves) > 1:
            state = self._add_late(state, found, batch.moves.tolist(), fresh, switched)
        return replace(state, switched=switched[-1], settings=batch.settings[-1]), found

    def _paced(
        self, state: TelemetryState, batch: Batch, switched: Sequence[frozenset[int]]
    ) -> tuple[TelemetryState, list[TelemetryFindings]]:
        """The findings of gaps and of settling, to which the others are then added."""
        clock, gaps = state.clock.after(batch.seconds.tolist(), batch.times)
        found = [TelemetryFindings(gap=gap) if gap else NO_FINDINGS for gap in gaps]
        settling, before = state.settling, (state.switched, state.settings)
        if settle := self._options.settle:
            for place, now in enumerate(zip(switched, batch.settings, strict=True)):
                settling, before = (
                    settling.after(int(batch.moves[place]), now != before, settle),
                    now,
                )
                found[place] = replace(
                    found[place],
                    is_settling=bool(settling.wait),
                    outpaced=settling.outpaced,
                    follows_switching=bool(settling.switching_wait),
                )
        return replace(state, clock=clock, settling=settling), found

    def _add_lost_and_frozen(
        self,
        state: TelemetryState,
        found: list[TelemetryFindings],
        blank: Flags,
        fresh: Floats,
        switched: Sequence[frozenset[int]],
    ) -> TelemetryState:
        blanks, repeats, of_frozen = state.blanks, state.repeats, [NOTHING] * len(found)
        if not self._options.alarm.noiseless:
            is_settling = np.array([each.is_settling for each in found])  # a late unit repeats then
            settled = np.where(is_settling[:, None], np.nan, fresh)
            repeats, of_frozen = self._frozen.screened(repeats, settled)
        is_new, has_blanks = np.r_[True, (blank[1:] != blank[:-1]).any(axis=1)].tolist(), False
        for place, (frozen, faults) in enumerate(of_frozen):
            if not (frozen or has_blanks or is_new[place]):
                continue
            blanks = blanks.after(blank[place])
            has_blanks, (absent, lost) = bool(blanks.blank_for.any()), blanks.losses(self._units)
            if filled := found[place].placeholders:
                lost = [replace(f, has_placeholders=not filled.isdisjoint(f.meters)) for f in lost]
            if absent or frozen:
                named = tuple(self._with_buses(lost + faults, switched[place], blanks))
                found[place] = replace(found[place], faults=named, frozen=frozen, absent=absent)
        return replace(state, blanks=blanks, repeats=repeats)

    def _add_late(
        self,
        state: TelemetryState,
        found: list[TelemetryFindings],
        moves: list[int],
        fresh: Floats,
        switched: Sequence[frozenset[int]],
    ) -> TelemetryState:
        lags, settled, before = state.lags, state.settled_move, state.switched
        for place, (own, move, values) in enumerate(zip(found, moves, fresh, strict=True)):
            if own.gap or switched[place] != before:  # far more than a move has changed the flows
                lags = replace(lags, earlier=tuple(np.nan * each for each in lags.earlier))
            before = switched[place]
            if own.is_settling:
                continue
            for fault in own.faults:  # a late unit may repeat itself too, but not for so long
                values[list(fault.meters)] = np.nan
            lags = self._late.after(lags, values, self._step(settled or move, move, before, values))
            settled, (late, faults) = move, self._late.findings(lags)
            if late or faults:
                found[place] = replace(own, faults=(*own.faults, *faults), late=late)
        return replace(state, lags=lags, settled_move=settled)

    def _step(
        self, before: int, after: int, switched: frozenset[int], values: Floats
    ) -> Floats | None:
        """What each meter should read more from one move to another, if there is one."""
        options = self._options

        def build() -> MoveResponse:
            grid = Configuration(switched=switched).switched_grid(options.grid)
            return MoveResponse(grid, options.points)

        if before != after:
            with suppress(NoAnswerError):
                response = self._responses.get(switched, build)
                return response.changes_mw(options.moves[before], options.moves[after], values)
        return None

    def _with_buses(
        self, faults: list[UnitFault], switched: frozenset[int], blanks: BlankRuns
    ) -> Iterator[UnitFault]:
        """Each with the buses that would be observable but for it.

        Single meters that are blank are a fault only if there are any.
        """

        def unobservable(missing: frozenset[int]) -> set[int]:
            configuration = Configuration(switched=switched, missing=missing)
            return self._losses.get(
                configuration, lambda: set(self._model.topology(configuration).unobservable_buses)
            )

        if not faults:
            return
        every = frozenset(indices(~blanks.was_read)).union(*(each.meters for each in faults))
        for fault in faults:
            if buses := unobservable(every):
                buses = buses - unobservable(every.difference(fault.meters))
            if buses or fault.buses or fault.kind != "lost":
                yield replace(fault, unobservable_buses=tuple(sorted(buses)))
