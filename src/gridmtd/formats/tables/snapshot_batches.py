"""Turns the snapshots of a table into batches: scaled, held, and with what was in force."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.errors import InputError, listed
from gridmtd.formats.tables.chronology import Chronology
from gridmtd.formats.tables.held_values import HeldValues
from gridmtd.formats.tables.in_force import InForce
from gridmtd.formats.tables.layouts import Layout, TableSnapshot
from gridmtd.formats.tables.long_layout import LongLayout
from gridmtd.formats.tables.numeric_times import COUNTER
from gridmtd.formats.tables.overlap import TIMES_CARRIED, Overlap, digest_of
from gridmtd.formats.tables.reading_rules import ReadingRules
from gridmtd.formats.tables.sparse_readings import SparseReadings
from gridmtd.formats.tables.tags import Listing
from gridmtd.formats.tables.time_stamps import iso_seconds
from gridmtd.model.readings import Batch, CarryOver, MeterPoints, Point, StatedSettings

_BATCH_CELLS, _LEAST_BATCH = 250_000, 16
_NOTHING_HELD = np.zeros(0)


class SnapshotBatches:
    """`snapshots` are in order, with a value for each of `meters`. A live batch has one."""

    def __init__(
        self,
        layout: Layout,
        meters: list[Listing],
        snapshots: Iterable[TableSnapshot],
        rules: ReadingRules,
        chronology: Chronology | None,
    ) -> None:
        grid, carried, passed = rules.tags.grid, rules.carried, layout.passed
        self._layout, self._meters, self._rules, self._passed = layout, meters, rules, passed
        self._chronology, self._is_long = chronology, isinstance(layout, LongLayout)
        self._set_points()
        self._sparse, self._hold = SparseReadings([each.label for each in self._meters]), None
        if rules.hold and chronology:
            self._hold = HeldValues(rules.hold, len(self._meters), carried)
        self.in_force = InForce(grid, layout, rules.moves, rules.move, carried, passed)
        self.status_rows = np.array(self.in_force.status_rows, dtype=np.int64)
        if self.in_force.move is None and "move" not in layout.discretes:
            raise InputError(
                f"this schedule has moves 1 to {rules.moves}; choose one with --move, or give the "
                "readings a move column"
            )
        self._overlap = None
        if carried and chronology:
            self._overlap = Overlap(
                carried, chronology.unit, chronology.interval, self._is_long, passed.is_live
            )
            snapshots = self._overlap.new(snapshots)
        self._latest = replace(
            carried or CarryOver(),
            meters=tuple(map(_numbers, self._meters)),
            status_rows=self.in_force.status_rows,
        )
        self._snapshots = self._with_what_is_in_force(snapshots)
        self._ahead: list[_StatedSnapshot] = []

    def _set_points(self) -> None:
        """The meters go in the order of any earlier part, and then in the table's."""
        earlier = {
            each: at
            for at, each in enumerate(self._rules.carried.meters if self._rules.carried else ())
        }
        places = [earlier.get(_numbers(each), len(earlier)) for each in self._meters]
        self._columns = np.argsort(places, kind="stable")
        self._meters = meters = [self._meters[each] for each in self._columns.tolist()]
        points = [cast(Point, each.signal) for each in meters]
        defaults = self._rules.noise.of(self._rules.tags.grid, points).tolist()
        sigmas = [each.sigma or default for each, default in zip(meters, defaults, strict=True)]
        self._scales, self._offsets = np.array([(m.scale, m.offset) for m in meters]).T
        factors = [self._layout.row_factors.get(each, 1.0) for each in points]
        self.points = replace(
            MeterPoints.of(points, np.array(sigmas), (each.tag for each in meters)),
            scale=self._scales * factors,
            offset=self._offsets,
        )

    def _final_carry_over(self) -> CarryOver:
        """After the last snapshot, and any statuses, moves and settings that have followed it."""
        force = self.in_force
        return replace(
            self._latest,
            switched=force.switched,
            move=force.named_move,
            settings=force.settings.tracks,
        )

    def _with_what_is_in_force(
        self, snapshots: Iterable[TableSnapshot]
    ) -> Iterator["_StatedSnapshot"]:
        force, hold, first = self.in_force, self._hold, self._latest
        times, held = first.times, np.zeros(len(self._meters), dtype=bool)
        for snapshot in snapshots:
            is_testable, values = force.take(snapshot), snapshot.values
            if hold and (snapshot.has_readings or not np.isnan(values).all()):
                values, held = self._with_held_values(hold, snapshot)
            if is_testable:
                self._passed.snapshots += 1
                times = (*times[1 - TIMES_CARRIED :], snapshot.time)
                carried = CarryOver(
                    first.meters,
                    first.status_rows,
                    self._layout.statuses.shown,
                    force.switched,
                    force.named_move,
                    force.settings.tracks,
                    times,
                    digest_of(snapshot),
                    hold.values if hold else _NOTHING_HELD,
                    hold.ages if hold else _NOTHING_HELD,
                )
                yield _StatedSnapshot(
                    snapshot,
                    values,
                    force.in_service,
                    force.move_or_stand_in,
                    force.stated,
                    held,
                    carried,
                    not force.move,
                )

    def _with_held_values(self, hold: HeldValues, snapshot: TableSnapshot) -> tuple[Floats, Flags]:
        assert self._chronology
        unit = self._rules.interval if self._chronology.unit == COUNTER else 1.0
        if self._overlap and not hold.has_begun:
            hold.wait(unit * self._overlap.seconds_until(snapshot.time))
        unlisted = np.isnan(snapshot.values) if snapshot.unlisted is None else snapshot.unlisted
        values, now = self._scaled(snapshot.values), unit * snapshot.seconds
        return hold.filled(values, unlisted[self._columns], now, self.in_force.move)

    def _scaled(self, values: Floats) -> Floats:
        """A table's values in the order and the units of the meters."""
        with np.errstate(over="ignore"):
            scaled = values.take(self._columns, axis=-1) * self._scales + self._offsets
        return self._layout.value_reader.without_overflows(scaled)

    def next(self) -> Batch | None:
        """None at the end of the table. A file is read one snapshot ahead, to know its last."""
        is_file = not self._passed.is_live
        size = max(_BATCH_CELLS // len(self._meters), _LEAST_BATCH) if is_file else 1
        wanted = size + is_file - len(self._ahead)
        if not (some := self._ahead + list(islice(self._snapshots, wanted))):
            return None
        self._ahead = some[size:]
        snapshots, *columns = zip(*some[:size], strict=True)
        values, in_service, moves, settings, held, carried, lacks_move = map(np.array, columns)
        values = values if self._hold else self._scaled(values)
        self._latest = carried[-1]
        if is_file and not self._ahead:
            carried[-1] = self._final_carry_over()
        rows, times = [each.row for each in snapshots], [each.time for each in snapshots]
        seconds = np.array(
            [iso_seconds(s.time) if np.isnan(s.seconds) else s.seconds for s in snapshots]
        )
        self._sparse.note(~np.isnan(values) & ~held, seconds)
        return Batch(
            rows,
            times,
            values,
            in_service,
            moves,
            settings,
            held,
            carried,
            seconds,
            lacks_move=lacks_move,
        )

    def notices(self) -> list[str]:
        rules, used = self._rules, {each.signal for each in self._meters}
        notices = self.in_force.settings.notices()
        notices += self._overlap.notices() if self._overlap else []
        if late := [each.label for each in self._layout.meters if each.signal not in used]:
            need = "a new state file" if rules.carried else "--meters"
            notices.append(f"Readings of {listed(late, 5)} began late, and need {need} to be used.")
        if self._hold:
            notices += self._hold.notices()
        elif rules.hold:
            notices.append("The readings have no times, so --hold is not used.")
        return notices + self._sparse.notices(self._is_long, rules.interval, rules.hold)


class _StatedSnapshot(NamedTuple):
    snapshot: TableSnapshot
    values: Floats  # as the table has them, unless some may be held; those are scaled already
    in_service: Flags
    move: int
    settings: StatedSettings
    held: Flags
    carried: CarryOver
    lacks_move: bool


def _numbers(meter: Listing) -> tuple[int, int, int]:
    quantity, terminal, row = cast(Point, meter.signal)
    return int(quantity), int(terminal), row
