"""A supernodal Cholesky factor: many solves at once, and products gᵢᵀ(LLᵀ)⁻¹gⱼ of sparse vectors.

The columns are grouped into dense fronts, as in the multifrontal method. A forward solve L⁻¹g runs
from g's entries up the elimination tree. Once all that is left of g is a vector u on the rows below
one front, the rest of the way adds uᵀZu, where Z is the block of (LLᵀ)⁻¹ on those rows. So most
vectors stop a few steps from where they start. This is selected inversion, but it keeps a square
root C with CCᵀ = Z, since Z itself would lose twice as many digits.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from gridmtd.arrays import Floats, Ints, Sparse

_WIDTH = 64  # the least columns of a front; narrower ones cost more in calls than in arithmetic
_NO_PARENT = -1
_PAIRS_AT_ONCE = 4096  # so that their copies of the vectors stay small

_Update = tuple[Ints, Ints, Floats]  # some vectors, some rows, and what is left of them there


@dataclass(frozen=True, eq=False)
class _Front:
    """A block of columns. Its `rows` are its own, and then those `below` that a solve can reach."""

    rows: Ints
    # [L₁₁⁻ᵀ, L₁₁⁻ᵀL₂₁ᵀ]. A vector's own entries times this give its solution there, and then the
    # update to subtract below.
    step: Floats
    parent: int  # the front that has the first row below, and all the others among its rows

    @property
    def width(self) -> int:
        return len(self.step)

    @property
    def below(self) -> Ints:
        return self.rows[self.width :]


class BlockFactor:
    """A Cholesky factor L as dense fronts. `position` has each unknown's column in it.

    Given a `matrix` A, `lower` lends only its pattern, and Lᵀ is the R of A = QR. That never forms
    AᵀA, and so keeps twice as many digits.
    """

    def __init__(
        self, lower: "sparse.csc_array[np.float64]", position: Ints, matrix: "Sparse | None" = None
    ) -> None:
        entries = lower.tocoo()
        place, self._starts = _partition(_first_below(lower))
        if (place[entries.row] < place[entries.col]).any():
            place, self._starts = _partition(_elimination_tree(lower))
        moved = (lower.data, place[lower.indices], lower.indptr)
        self._position = place[position]
        self._fronts = list(_fronts(sparse.csc_array(moved)[:, np.argsort(place)], self._starts))
        if matrix is not None:
            placed = sparse.csr_array(matrix[:, np.argsort(self._position)])
            self._fronts = list(_orthogonal_fronts(placed, self._fronts, self._starts))
        self._inverse_roots: dict[int, Floats] = {}

    def solve(self, columns: Floats) -> Floats:
        """(LLᵀ)⁻¹ times each column. For many at once, dense fronts beat a sparse solve."""
        work = np.empty(columns.shape)
        work[self._position] = columns
        blocks = [work[start:end] for start, end in pairwise(self._starts.tolist())]
        for front, own in zip(self._fronts, blocks, strict=True):
            result = front.step.T @ own
            own[:] = result[: front.width]
            work[front.below] -= result[front.width :]
        for front, own in zip(self._fronts[::-1], blocks[::-1], strict=True):
            own[:] = front.step @ np.concatenate([own, -work[front.below]])
        return work[self._position]

    def products(self, vectors: Sparse, left: Ints, right: Ints) -> Floats:
        """⟨L⁻¹g_i, L⁻¹g_j⟩ for pairs (i, j) of rows of `vectors`."""
        used, where = np.unique([left, right], return_inverse=True)
        one, other = where.reshape(2, -1)
        pairs = _OpenPairs(one, other, len(used))
        remainders = _Remainders(vectors[used], self._position, self._starts)
        rooted: set[int] = set()
        for index, front in enumerate(self._fronts):
            active, dense = remainders.gather(index, front.rows)
            if not active.size:
                continue
            result = dense[:, : front.width] @ front.step
            rest = dense[:, front.width :] - result[:, front.width :]
            here, one, other = pairs.among(active)
            pairs.add(here, result[:, : front.width], one, other)
            if front.parent == _NO_PARENT:
                continue
            whole = remainders.pieces[active] == 0
            ready = whole[one] & whole[other]
            # A new root costs about as much as passing on a vector for each of its rows.
            if index in rooted or whole.sum() > len(front.below):
                rooted.add(front.parent)  # whose root this one needs
                finished = rest @ self._inverse_root(index)
                pairs.add(here[ready], finished, one[ready], other[ready])
                pairs.close(here[ready])
            needed = pairs.count[active] > 0
            remainders.pass_on(front.parent, (active[needed], front.below, rest[needed]))
        return pairs.products

    def squares(self, vectors: Sparse) -> Floats:
        """‖L⁻¹g‖² for each row g."""
        squares, used = np.zeros(vectors.shape[0]), np.flatnonzero(np.diff(vectors.indptr))
        squares[used] = self.products(vectors, used, used)
        return squares

    def _inverse_root(self, index: int) -> Floats:
        """A square C with ‖uC‖ = ‖L⁻¹u‖ for any u on the rows below a front, from its parent's."""
        missing, top = [], index
        while top not in self._inverse_roots and self._fronts[top].parent != _NO_PARENT:
            missing.append(top)
            top = self._fronts[top].parent
        for child in reversed(missing):
            below, parent = self._fronts[child].below, self._fronts[child].parent
            above, root = self._fronts[parent], self._inverse_roots.get(parent, np.zeros((0, 0)))
            slots = np.searchsorted(above.rows, below)
            own = slots[slots < above.width]
            solved = np.zeros((len(below), len(above.rows)))  # L⁻¹ for each row, as far as needed
            solved[: len(own), : above.width] = above.step[own, : above.width]
            solved[: len(own), above.width :] = -above.step[own, above.width :] @ root
            solved[len(own) :, above.width :] = root[slots[len(own) :] - above.width]
            self._inverse_roots[child] = np.asarray(np.linalg.qr(solved.T, mode="r")).T
        return self._inverse_roots[index]


class _Remainders:
    """The right-hand sides of forward solves that are under way.

    `pieces` counts each one's entries that are not yet used, and its updates not yet assembled.
    """

    def __init__(self, vectors: Sparse, position: Ints, starts: Ints) -> None:
        vectors.sum_duplicates()
        self.pieces = np.diff(vectors.indptr).astype(np.int64)
        self._start, self._value = vectors.indptr.astype(np.int64), vectors.data
        self._row = position[vectors.indices]
        self._owner = np.repeat(np.arange(vectors.shape[0]), self.pieces)
        self._unused = np.ones(len(self._row), dtype=bool)
        self._by_row = np.argsort(self._row, kind="stable")
        self._front_start = np.searchsorted(self._row[self._by_row], starts)
        self._updates: dict[int, list[_Update]] = {}
        self._row_slot = np.full(len(position), -1)
        self._vector_slot = np.zeros(vectors.shape[0], dtype=np.int64)

    def gather(self, front: int, rows: Ints) -> tuple[Ints, Floats]:
        """The vectors that reach a front, and every piece of them that lies on its rows."""
        own = self._by_row[self._front_start[front] : self._front_start[front + 1]]
        updates, row_slot, slot = self._updates.pop(front, []), self._row_slot, self._vector_slot
        starting = self._owner[own[self._unused[own]]]
        active = _distinct(np.concatenate([starting, *(each[0] for each in updates)]), slot)
        row_slot[rows] = np.arange(len(rows))
        entries = _ranges(self._start, active)
        entries = entries[self._unused[entries] & (row_slot[self._row[entries]] >= 0)]
        self._unused[entries] = False
        np.subtract.at(self.pieces, self._owner[entries], 1)
        dense = np.zeros((len(active), len(rows)))
        dense[slot[self._owner[entries]], row_slot[self._row[entries]]] = self._value[entries]
        for vectors, below, values in updates:
            places = slot[vectors, None] * len(rows) + row_slot[below]
            np.add.at(dense.reshape(-1), places.reshape(-1), values.reshape(-1))
            self.pieces[vectors] -= 1
        row_slot[rows] = -1
        return active, dense

    def pass_on(self, front: int, update: _Update) -> None:
        self.pieces[update[0]] += 1
        self._updates.setdefault(front, []).append(update)


class _OpenPairs:
    """The `products` so far, and for each vector the `count` of its pairs that are not finished."""

    def __init__(self, left: Ints, right: Ints, vectors: int) -> None:
        self.products = np.zeros(len(left))
        self.count = np.bincount(np.r_[left, right], minlength=vectors)
        self._left, self._right, self._open = left, right, np.ones(len(left), dtype=bool)
        self._by_left = np.argsort(left, kind="stable")
        self._start = np.searchsorted(left[self._by_left], np.arange(vectors + 1))
        self._slot = np.full(vectors, -1)

    def among(self, vectors: Ints) -> tuple[Ints, Ints, Ints]:
        """The open pairs within some vectors, and the places of their two members there."""
        slot, pairs = self._slot, self._by_left[_ranges(self._start, vectors)]
        slot[vectors] = np.arange(len(vectors))
        pairs = pairs[self._open[pairs] & (slot[self._right[pairs]] >= 0)]
        one, other = slot[self._left[pairs]], slot[self._right[pairs]]
        slot[vectors] = -1
        return pairs, one, other

    def add(self, pairs: Ints, solved: Floats, one: Ints, other: Ints) -> None:
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            self.products[pairs[part]] += np.vecdot(solved[one[part]], solved[other[part]])

    def close(self, pairs: Ints) -> None:
        self._open[pairs] = False
        np.subtract.at(self.count, np.concatenate([self._left[pairs], self._right[pairs]]), 1)


def _fronts(lower: "sparse.csc_array[np.float64]", starts: Ints) -> Iterator[_Front]:
    inherited: dict[int, list[Ints]] = {}
    slot = np.zeros(lower.shape[0], dtype=np.int64)
    for index, (start, end) in enumerate(pairwise(starts.tolist())):
        width, pointer = end - start, lower.indptr[start : end + 1]
        own = slice(pointer[0], pointer[-1])
        rows = _distinct(np.concatenate([lower.indices[own], *inherited.pop(index, ())]), slot)
        block = np.zeros((width, len(rows)))  # transposed
        columns = np.repeat(np.arange(width), np.diff(pointer))
        block[columns, slot[lower.indices[own]]] = lower.data[own]
        inverse, parent = lapack.dtrtri(block[:, :width])[0], _NO_PARENT
        if len(rows) > width:
            parent = int(np.searchsorted(starts, rows[width], side="right")) - 1
            inherited.setdefault(parent, []).append(rows[width:])
        yield _Front(rows, np.hstack([inverse, inverse @ block[:, width:]]), parent)


def _orthogonal_fronts(matrix: Sparse, pattern: list[_Front], starts: Ints) -> Iterator[_Front]:
    """Multifrontal QR: each front takes the rows that start in it, and what its children left."""
    matrix = sparse.csr_array(matrix[np.diff(matrix.indptr) > 0])
    first = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    order = np.argsort(first, kind="stable")
    matrix, ends = matrix[order], np.searchsorted(first[order], starts).tolist()
    left: dict[int, list[tuple[Ints, Floats]]] = {}
    for index, (front, (start, end)) in enumerate(zip(pattern, pairwise(ends), strict=True)):
        pointer, width, children = matrix.indptr[start : end + 1], front.width, left.pop(index, [])
        own, count = slice(pointer[0], pointer[-1]), end - start
        block = np.zeros((count + sum(len(each) for _, each in children), len(front.rows)))
        columns = np.searchsorted(front.rows, matrix.indices[own])
        block[np.repeat(np.arange(count), np.diff(pointer)), columns] = matrix.data[own]
        for below, remainder in children:
            block[count : count + len(remainder), np.searchsorted(front.rows, below)] = remainder
            count += len(remainder)
        upper = np.asarray(np.linalg.qr(block, mode="r"))
        left.setdefault(front.parent, []).append((front.below, upper[width:, width:]))
        wanted = np.hstack([np.eye(width), upper[:width, width:]])
        yield _Front(front.rows, solve_triangular(upper[:width, :width], wanted), front.parent)


def _distinct(values: Ints, slot: Ints) -> Ints:
    """The distinct values in order. Each one's place among them is written to `slot`."""
    slot[values] = places = np.arange(len(values))
    distinct = np.sort(values[slot[values] == places])
    slot[distinct] = places[: len(distinct)]
    return distinct


def _ranges(start: Ints, chosen: Ints) -> Ints:
    """The numbers from start[k] up to start[k + 1], for each chosen k."""
    lengths = start[chosen + 1] - start[chosen]
    return np.repeat(start[chosen + 1] - lengths.cumsum(), lengths) + np.arange(lengths.sum())


def _partition(parent: list[int]) -> tuple[Ints, Ints]:
    """Amalgamate the elimination tree into supernodes of `_WIDTH` or more, children first.

    Returns each node's new place, and where each supernode starts. Roots hang from `len(parent)`.
    """
    pieces: list[list[int]] = []
    pending: dict[int, list[int]] = {}  # for each node, what is below it and in no piece yet
    for node, above in enumerate(parent):
        own = pending.pop(node, [])
        own.append(node)
        if len(own) >= _WIDTH:
            pieces.append(own)
        elif (siblings := pending.setdefault(above, own)) is not own:
            siblings += own
            if len(siblings) >= _WIDTH:
                pieces.append(pending.pop(above))
    pieces += pending.values()
    return np.argsort(np.concatenate(pieces)), np.cumsum([0, *map(len, pieces)])


def _first_below(lower: "sparse.csc_array[np.float64]") -> list[int]:
    """Each column's first row off the diagonal: its parent, unless an entry cancelled exactly."""
    size = lower.shape[0]
    columns = np.repeat(np.arange(size), np.diff(lower.indptr))
    rows = np.where(lower.indices > columns, lower.indices, size)
    return list(np.minimum.reduceat(rows, lower.indptr[:-1]).tolist())


def _elimination_tree(lower: "sparse.csc_array[np.float64]") -> list[int]:
    """Each column's parent for any pattern, which is slower to find (Liu, 1986)."""
    size, by_row = lower.shape[0], sparse.tril(lower, -1, format="csr")
    parent, shortcut = [size] * size, [size] * size
    start, columns = by_row.indptr.tolist(), by_row.indices.tolist()
    for row in range(size):
        for node in columns[start[row] : start[row + 1]]:
            while node < row:
                parent[node] = min(parent[node], row)
                shortcut[node], node = row, shortcut[node]
    return parent
