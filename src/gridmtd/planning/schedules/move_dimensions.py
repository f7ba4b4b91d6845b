"""The exact stealthy dimension of many moves of the same devices.

The equations are those of `StealthEquations`, modulo the prime. With κ the known ratio and λ the
one in force, each is a weighted sum over lines, equal to 0:

    what the meters see:    Σ w·((κ − λ)·Δc + λ·Δd)
    a protected meter:      Σ w·κ·Δc

Those that no move changes are eliminated once. That leaves about one short row for each device,
and their rank for each pair of moves is found in an order that is chosen once too.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import numpy as np

from gridmtd.algebra.elimination import Elimination, echelon, transposed
from gridmtd.algebra.fields import MODULAR, PRIME, Row, Scalar, random_residues
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.meters import Meters
from gridmtd.power.dc import meter_matrix
from gridmtd.power.observability import Observability

_KEPT_ROWS = 50_000  # in all. Devices that go to either limit give the same few again and again.


@dataclass(frozen=True, eq=False)
class _MovingEquation:
    """One that has some devices in it. `rest` is its sum over the lines that have none."""

    weights: dict[int, Scalar]  # by the device's place
    rest: Row
    is_protected: bool

    @cached_property
    def own(self) -> Callable[[Sequence[object]], object]:
        """Picks its own devices' entries from a list."""
        return itemgetter(*self.weights)


class MoveDimensions:
    """For moves on `lines`, against an attacker who cannot alter the `secured` meters."""

    def __init__(self, observability: Observability, lines: Ints, secured: Meters | None) -> None:
        self._observability, self._lines = observability, lines
        network, place = observability.network, {k: i for i, k in enumerate(lines.tolist())}
        tail, head = network.from_index.tolist(), network.to_index.tolist()

        def across(weights: dict[int, Scalar], in_c: bool) -> Row:
            """Σ w·Δc, or else Σ w·Δd, whose columns come after those of c."""
            total: Row = {}
            first = 0 if in_c else network.nodes
            for line, weight in weights.items():
                MODULAR.add_to(total, {first + tail[line]: 1, first + head[line]: -1}, weight)
            return total

        fixed, moving = [], []
        for weights, is_protected in _sums(observability, secured):
            own = {place[line]: weight for line, weight in weights.items() if line in place}
            if not own or (is_protected and len(weights) == 1):  # where κ is only a factor
                fixed.append(across(weights, is_protected))
            else:
                rest = {line: weight for line, weight in weights.items() if line not in place}
                moving.append((own, across(rest, is_protected), is_protected))
        parts = [across({line: 1}, in_c) for in_c in (True, False) for line in place]
        elimination = Elimination([*fixed, *parts, *(rest for _, rest, _ in moving)])
        elimination.run(row_limit=len(fixed))
        # A constant c or d over an island solves the equations, and is no attack.
        self._unknowns = 2 * network.states - elimination.rank
        self._free_d = network.states - sum(k >= network.nodes for k, _ in elimination.pivots)
        self._parts = (left := elimination.rows[len(fixed) :])[: len(parts)]
        self._equations = [
            _MovingEquation(own, rest, is_protected)
            for (own, _, is_protected), rest in zip(moving, left[len(parts) :], strict=True)
        ]
        self._order_by_minimum_degree()
        self._built: list[dict[object, Row]] = [{} for _ in self._equations]  # by their ratios
        self._find_shortcuts()

    def against(self, ratios: Floats, known: Sequence[Floats]) -> list[int]:
        """The dimension under a move against each of the `known` ones, given ratios by line."""
        new, *olds = np.array([ratios, *known])[:, self._lines]
        # Ratios that coincide can make the balances dependent, and so the grid unobservable.
        if self._observability.balances and self._rank(new, new, ~self._protected) < self._free_d:
            self._observability.require_observable(ratios)
        return [self._unknowns - self._rank(old, new) for old in olds]

    def _rank(self, old: Floats, new: Floats, counted: Flags | bool = True) -> int:
        """Of the `counted` equations, given the ratios by device."""
        differs = (old != new)[self._first_device]
        is_edge, is_free = self._is_edge & ~differs, self._is_free & differs
        merged = _contraction(self._edges[is_edge].tolist())
        rank = len(merged) + int(is_free.sum())
        if not (others := np.flatnonzero(counted & ~is_edge & ~is_free)).size:
            return rank
        return rank + _row_rank(_merged(row, merged) for row in self._rows(others, old, new))

    def _rows(self, which: Ints, old: Floats, new: Floats) -> Iterator[Row]:
        pairs, residues = list(zip(old.tolist(), new.tolist(), strict=True)), None
        for index in which.tolist():
            equation, rows = self._equations[index], self._built[index]
            if (row := rows.get(key := equation.own(pairs))) is None:
                if len(rows) * len(self._built) >= _KEPT_ROWS:
                    rows.clear()
                residues = residues or (MODULAR.exact(old), MODULAR.exact(new))
                row = rows[key] = self._row(equation, *residues)
            yield row

    def _row(self, equation: _MovingEquation, old: list[Scalar], new: list[Scalar]) -> Row:
        row, devices = dict(equation.rest), len(self._lines)
        for device, weight in equation.weights.items():
            in_force = 0 if equation.is_protected else new[device]
            MODULAR.add_to(row, self._parts[device], weight * (old[device] - in_force))
            MODULAR.add_to(row, self._parts[devices + device], weight * in_force)
        return row

    def _order_by_minimum_degree(self) -> None:
        """Put rows and columns in the order of their pivots for a move in general position."""
        old, new = (random_residues(len(self._lines), seed) for seed in (0, 1))
        elimination = Elimination(self._row(each, old, new) for each in self._equations)
        order = dict.fromkeys([*elimination.run(), *range(len(self._equations))])
        self._equations = [self._equations[index] for index in order]
        number = {column: step for step, (column, _) in enumerate(elimination.pivots)}
        for row in (*self._parts, *(each.rest for each in self._equations)):
            renumbered = {number.setdefault(k, len(number)): value for k, value in row.items()}
            row.clear()
            row.update(renumbered)

    def _find_shortcuts(self) -> None:
        """Find the equations of one device alone, (κ − λ)·Δc + λ·Δd = 0, that need no elimination.

        With κ = λ, one that `is_edge` only makes two columns of d equal. With κ ≠ λ, one that
        `is_free` adds 1 to the rank, since no other equations can cancel its Δc.
        """
        equations, devices = self._equations, len(self._lines)
        self._first_device = np.array([next(iter(each.weights)) for each in equations], dtype=int)
        self._protected = np.array([each.is_protected for each in equations], dtype=bool)
        is_single = np.array([len(each.weights) == 1 and not each.rest for each in equations], bool)
        is_single &= ~self._protected
        in_d = [self._parts[devices + device] for device in self._first_device.tolist()]
        self._is_edge = is_single & np.array([len(row) in (0, 2) for row in in_d], dtype=bool)
        ends = [[*row, 0, 0][:2] for row in in_d]  # each row sums to 0, so two entries are opposite
        self._edges = np.array(ends, dtype=np.int64).reshape(-1, 2)
        in_c = [*self._parts[:devices], *(each.rest for each in equations if each.is_protected)]
        dependence = echelon(transposed(in_c)).random_solution(len(in_c), seed=2)
        uses = Counter(device for each in equations for device in each.weights)
        is_alone = [uses[device] == 1 and not dependence[device] for device in range(devices)]
        self._is_free = is_single & np.array(is_alone)[self._first_device]


def _sums(
    observability: Observability, secured: Meters | None
) -> Iterator[tuple[dict[int, Scalar], bool]]:
    """Each equation's weights w by line, up to a factor, and whether it is a protected meter's."""
    signs = [({line: 1}, False) for line in np.flatnonzero(observability.determined).tolist()]
    signs += [(balance, False) for balance in observability.balances]
    if secured:
        matrix = meter_matrix(secured).tolil()
        rows = zip(matrix.rows, matrix.data, strict=True)
        signs += [(dict(zip(lines, map(int, row), strict=True)), True) for lines, row in rows]
    summed = sorted({line for each, _ in signs if len(each) > 1 for line in each})
    susceptance = observability.susceptances(np.array(summed, dtype=np.int64))
    for each, is_protected in signs:
        yield {k: sign * susceptance.get(k, 1) for k, sign in each.items()}, is_protected


def _contraction(edges: list[list[int]]) -> dict[int, int]:
    """By union-find: for each column that is merged away, a later one that takes its place."""
    merged: dict[int, int] = {}
    for one, other in edges:
        while one in merged:
            one = merged[one]
        while other in merged:
            other = merged[other]
        if one != other:
            merged[min(one, other)] = max(one, other)
    return merged


def _merged(row: Row, merged: dict[int, int]) -> Row:
    """A row once some columns are merged."""
    if merged.keys().isdisjoint(row):
        return row
    total: Row = {}
    for column, value in row.items():
        while column in merged:
            column = merged[column]
        if entry := (total.pop(column, 0) + value) % PRIME:
            total[column] = entry
    return total


def _row_rank(rows: Iterable[Row]) -> int:
    """By Gaussian elimination without division, in which each row's pivot is its first column."""
    pivots: dict[int, Row] = {}
    for row in rows:
        while row and (pivot := pivots.setdefault(column := min(row), row)) is not row:
            scale, factor = pivot[column], row[column]
            row = {each: value * scale % PRIME for each, value in row.items()}
            MODULAR.add_to(row, pivot, -factor)
    return len(pivots)
