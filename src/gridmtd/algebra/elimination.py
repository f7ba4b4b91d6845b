"""Exact sparse Gaussian elimination, with minimum-degree (Markowitz) pivoting."""

import heapq
from collections import defaultdict
from collections.abc import Iterable

from gridmtd.algebra.fields import MODULAR, Field, Row, Scalar, random_residues


class SparseRows:
    """A matrix as a copy of some `rows`, with the `users` of each column: the rows that have it."""

    def __init__(self, rows: Iterable[Row], field: Field = MODULAR) -> None:
        self.field = field
        self.rows = [dict(row) for row in rows]
        self.users: defaultdict[int, set[int]] = defaultdict(set)
        for index, row in enumerate(self.rows):
            for column in row:
                self.users[column].add(index)

    def substitute(self, index: int, column: int) -> Row:
        """Solve one row for a column's unknown, empty it, and substitute in the other rows."""
        users, modulus = self.users, self.field.modulus
        row, self.rows[index] = self.rows[index], {}
        for each in row:
            users[each].remove(index)
        scale = -self.field.inverse(row.pop(column))
        solved = {each: value * scale % modulus for each, value in row.items()}
        for other_index in users.pop(column):
            other = self.rows[other_index]
            factor = other.pop(column)
            for each, value in solved.items():
                if each not in other:
                    other[each] = factor * value % modulus
                    users[each].add(other_index)
                elif total := (other[each] + factor * value) % modulus:
                    other[each] = total
                else:
                    del other[each]
                    users[each].remove(other_index)
        return solved


class Elimination(SparseRows):
    """A matrix on its way to echelon form.

    `rows` holds what is left of each row; one that has served as a pivot is empty. `pivots` holds
    (column, row) in order, where the row gives that column's unknown in terms of later ones.
    """

    def __init__(self, rows: Iterable[Row], field: Field = MODULAR) -> None:
        super().__init__(rows, field)
        self.pivots: list[tuple[int, Row]] = []

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def run(self, first_column: int = 0, row_limit: int | None = None) -> list[int]:
        """Pivot until nothing is left in the columns from `first_column` on.

        Only rows before `row_limit` serve as pivots, but all are reduced. Returns the pivot rows.
        """
        users, rows = self.users, self.rows
        limit = len(rows) if row_limit is None else row_limit
        heap = [(len(found), column) for column, found in users.items() if column >= first_column]
        heapq.heapify(heap)
        used = []
        while heap:
            count, column = heapq.heappop(heap)
            if count != len(users[column]):
                continue
            choices = [(len(rows[index]), index) for index in users[column] if index < limit]
            if choices:
                used.append(index := min(choices)[1])
                self.pivots.append((column, solved := self.substitute(index, column)))
                for changed in solved:
                    if changed >= first_column:
                        heapq.heappush(heap, (len(users[changed]), changed))
        return used

    def run_in_order(self) -> list[int]:
        """Pivot on each row in turn that the earlier ones do not span. Returns the pivot rows."""
        used = []
        for index, row in enumerate(self.rows):
            if row:
                column = min(row, key=lambda each: len(self.users[each]))
                self.pivots.append((column, self.substitute(index, column)))
                used.append(index)
        return used

    def pivot_on(self, column: int) -> bool:
        """Pivot on one column, if it has an entry left."""
        if found := bool(self.users[column]):
            index = min(self.users[column], key=lambda i: (len(self.rows[i]), i))
            self.pivots.append((column, self.substitute(index, column)))
        return found

    def random_solution(self, columns: int, seed: int) -> list[Scalar]:
        """A random vector that every pivot row annihilates."""
        solution = random_residues(columns, seed)
        for column, row in reversed(self.pivots):
            total = sum(value * solution[each] for each, value in row.items())
            solution[column] = total % self.field.modulus
        return solution

    def solved(self) -> dict[int, Row]:
        """Each pivot's unknown in terms of the free unknowns alone."""
        done: dict[int, Row] = {}
        for column, row in reversed(self.pivots):
            done[column] = {}
            for each, value in row.items():
                self.field.add_to(done[column], done.get(each, {each: 1}), value)
        return done


def echelon(rows: Iterable[Row], field: Field = MODULAR) -> Elimination:
    """Eliminate all that can be."""
    elimination = Elimination(rows, field)
    elimination.run()
    return elimination


def transposed(rows: Iterable[Row], first_column: int = 0) -> list[Row]:
    """The non-empty columns from `first_column` on, as rows."""
    columns: defaultdict[int, Row] = defaultdict(dict)
    for index, row in enumerate(rows):
        for column, value in row.items():
            if column >= first_column:
                columns[column][index] = value
    return list(columns.values())
