"""The most lines that a purchase too small for all of them can bound.

A line has a bound when its flow is in the span of the evidence, so this asks for the flat of a
matroid that has the most lines for its rank. That includes the densest k-subgraph problem, and is
NP-hard. The search buys greedily, and then gives up a few neighbouring items and buys again, with
the acceptance rule of simulated annealing. Its arithmetic is exact, modulo a prime.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count as count_from
from itertools import islice

import numpy as np

from gridmtd.algebra.fields import MODULAR, PRIME, Row
from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.errors import InputError, listed
from gridmtd.model.network import Network
from gridmtd.planning.purchases.offers import DEVICES, METERS, PRICE, Offers

_MOST_GIVEN_UP = 5  # items in one step
_HOTTEST_LOSS, _COLDEST_LOSS = 0.45, 0.15  # the mean loss of lines that a step is allowed
_BLIND_START = 0.3  # the chance that a step's first item is random, which starts a new region
# Injections fill the tableau in, so the steps are limited by its updated entries too.
_WORK_PER_STEP, _SORTING_WORK = 1500, 10
_MOST_TIES = 200  # equally good purchases that are kept, from which the strongest are returned

_Direction = tuple[tuple[int, int], ...]


class SpanTableau:
    """Each quantity in terms of a basis, of which some columns are held and the rest are unknown.

    A quantity is spanned when it has no unknown part. Holding one more spans all those whose
    unknown parts are parallel to its own, and `gain` counts the lines among them.
    """

    def __init__(self, rows: list[Row], lines: int, given: Iterable[int]) -> None:
        self.unknown, self._lines = [dict(row) for row in rows], lines
        self.work = 0  # the entries that have been updated or sorted
        self.known: list[Row] = [{} for _ in rows]
        self.users: defaultdict[int, set[int]] = defaultdict(set)
        for quantity, row in enumerate(rows):
            for column in row:
                self.users[column].add(quantity)
        for quantity in given:
            if self.unknown[quantity]:
                column = self._pivot(quantity)
                for each in self.users.pop(column):
                    del self.known[each][column]
        self.gain, self.is_open = np.zeros(len(rows)), np.zeros(len(rows), dtype=bool)
        self.bounded = lines  # until they are sorted
        self._direction: list[_Direction] = [()] * len(rows)
        self._parallel: defaultdict[_Direction, set[int]] = defaultdict(set)
        self._sort(range(len(rows)))

    def hold(self, quantity: int) -> int:
        """Put a quantity in the basis, and return its column."""
        column = self._pivot(quantity)
        self._sort(self.users[column])
        return column

    def release(self, column: int) -> None:
        for each in self.users[column]:
            self.unknown[each][column] = self.known[each].pop(column)
        self._sort(self.users[column])

    def is_idle(self, column: int) -> bool:
        """Whether no line's bound rests on a held column."""
        return all(each >= self._lines or self.unknown[each] for each in self.users[column])

    def _pivot(self, quantity: int) -> int:
        users, unknown, known = self.users, self.unknown, self.known
        column = min(unknown[quantity], key=lambda each: len(users[each]))
        parts = (unknown, dict(unknown[quantity])), (known, dict(known[quantity]))
        inverse = MODULAR.inverse(parts[0][1].pop(column))
        self.work += len(users[column]) * (len(parts[0][1]) + len(parts[1][1]))
        for index in users[column]:
            factor = unknown[index].pop(column) * inverse % PRIME
            for table, pivot_row in parts:
                row = table[index]
                for each, value in pivot_row.items():
                    if each not in row:
                        row[each] = -factor * value % PRIME
                        users[each].add(index)
                    elif total := (row[each] - factor * value) % PRIME:
                        row[each] = total
                    else:
                        del row[each]
                        users[each].remove(index)
            known[index][column] = factor
        return column

    def _sort(self, quantities: Iterable[int]) -> None:
        """File some quantities under the directions of their unknown parts."""
        changed = set()
        for quantity in quantities:
            before, entries = self._direction[quantity], sorted(self.unknown[quantity].items())
            if entries and entries[0][1] != 1:
                inverse = -1 if entries[0][1] == PRIME - 1 else MODULAR.inverse(entries[0][1])
                entries = [(column, value * inverse % PRIME) for column, value in entries]
            self.work += _SORTING_WORK + 2 * len(entries)
            self._direction[quantity] = after = tuple(entries)
            if before:
                self._parallel[before].remove(quantity)
            if after:
                self._parallel[after].add(quantity)
            changed |= {before, after}
            if bool(before) != bool(after):
                self.is_open[quantity] = bool(after)
                self.bounded += (quantity < self._lines) * (1 if before else -1)
        for direction in changed:
            members = self._parallel[direction]
            count = sum(each < self._lines for each in members)
            for each in members:
                self.gain[each] = count
            if not members:
                del self._parallel[direction]


class MostBounded:
    """`exact` has each quantity's row modulo the prime, and `promise`, up to 1, breaks ties.

    Without a limit on money, a line that can take a device or a meter is left to take either, and
    counts only against the two allowances together.
    """

    def __init__(
        self,
        offers: Offers,
        exact: list[Row],
        promise: Floats,
        allowance: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._offers, self._allowance, self._rng = offers, allowance, rng
        self._tableau = SpanTableau(exact, offers.lines, np.flatnonzero(offers.given).tolist())
        self._usage = np.c_[offers.usage[:-1], np.ones(len(offers))]
        self._room = np.append(allowance, allowance[DEVICES] + allowance[METERS])
        self._price = np.ones(len(offers))
        kinds = [np.isin(offers.quantity, offers.quantity[offers.is_device == k]) for k in (0, 1)]
        self._either = kinds[0] & kinds[1] & (allowance[PRICE] == np.inf)
        self._usage[self._either, :PRICE] = 0
        if allowance[PRICE] < np.inf:
            self._price = offers.price.clip(0.1)
        self._columns = [np.ascontiguousarray(each) for each in self._usage.T]
        self._promise = promise[offers.quantity] + 0.01 * offers.weight / offers.weight.max()
        self._held: dict[int, int] = {}  # the item in each column
        self._is_flow = (offers.quantity < offers.lines).tolist()
        self._protected: tuple[Network, Flags] | None = None

    def protect(self, network: Network, nodes: Flags) -> None:
        """Buy, and from now on keep, a line with a bound at each of some nodes that can have one.

        The fewest lines that do so are a maximum matching, and one more for each node that is left.
        """
        import networkx as nx

        offers, is_open = self._offers, self._tableau.is_open[: network.lines]
        offered = np.isin(np.arange(network.lines), offers.quantity)
        self._protected = network, nodes & network.ends(offered | ~is_open)
        waiting = self._protected[1] & ~network.ends(~is_open)
        graph = nx.Graph()
        for line in np.flatnonzero(offered & ~network.lines_at(~waiting)).tolist():
            graph.add_edge(int(network.from_index[line]), int(network.to_index[line]))
        pairs = sorted(map(sorted, nx.max_weight_matching(graph, maxcardinality=True)))
        for ends in [*pairs, *([node] for node in np.flatnonzero(waiting).tolist())]:
            at_ends = [(network.from_index == end) | (network.to_index == end) for end in ends]
            lines = np.flatnonzero(np.all(at_ends, axis=0))
            fits = np.isin(offers.quantity, lines) & (self._usage <= self._room).all(axis=1)
            if is_open[lines].all() and fits.any():
                self._hold(int(np.where(fits, (1 + self._promise) / self._price, 0).argmax()))
        if not self._keeps_protection():
            buses = network.bus_id[nodes]
            raise InputError(
                f"no way was found within the limits to protect bus {listed(buses)}; allow more "
                "devices or meters, or name fewer",
                "bus",
                buses,
            )

    def purchases(self, steps: int, count: int) -> list[Flags]:
        """Up to `count` that bound different lines, equally many. The strongest come first."""
        tableau, cooling = self._tableau, _COLDEST_LOSS / _HOTTEST_LOSS
        self._buy(self._promise)
        most, ties = -1, dict[bytes, list[int]]()
        tableau.work = 0
        for step in count_from():
            if tableau.bounded > most:
                most, ties = tableau.bounded, {}
            if tableau.bounded == most and len(ties) < (_MOST_TIES if count > 1 else 1):
                ties.setdefault(tableau.is_open[: self._offers.lines].tobytes(), self._useful())
            done = max(step, tableau.work / _WORK_PER_STEP) / steps if steps else 1
            if done >= 1 or not self._held:
                break
            self._step(self._rng.exponential(_HOTTEST_LOSS * cooling**done))
        found = [self._assigned(items) for items in ties.values()]
        return sorted(found, key=lambda bought: (self._offers.weight[bought] ** -2).sum())[:count]

    def _useful(self) -> list[int]:
        """The items held, but for any injection on which no line's bound rests."""
        is_flow = self._is_flow
        held = self._held.items()
        return [item for column, item in held if is_flow[item] or not self._tableau.is_idle(column)]

    def _keeps_protection(self) -> bool:
        if self._protected is None:
            return True
        network, nodes = self._protected
        return bool(network.ends(~self._tableau.is_open[: network.lines])[nodes].all())

    def _step(self, allowed_loss: float) -> None:
        tableau, rng, before = self._tableau, self._rng, self._tableau.bounded
        given_up, pool = [], list(self._held)
        for _ in range(rng.integers(1, _MOST_GIVEN_UP + 1)):
            if not pool:
                break
            drawn = [pool[each] for each in rng.integers(len(pool), size=3)]
            column = min(drawn, key=lambda each: len(tableau.users[each]))
            given_up.append(self._give_up(column))
            beside = (islice(reversed(tableau.known[each]), 3) for each in tableau.users[column])
            pool = [each for columns in islice(beside, 8) for each in columns] or list(self._held)
        promise = self._promise * rng.random(len(self._promise))
        barred = np.isin(self._offers.quantity, self._offers.quantity[given_up])
        bought = self._buy(promise, barred, is_blind=rng.random() < _BLIND_START)
        if before - tableau.bounded > allowed_loss or not self._keeps_protection():
            for column in bought:
                self._give_up(column)
            for item in given_up:
                self._hold(item)

    def _buy(
        self, promise: Floats, barred: Flags | None = None, is_blind: bool = False
    ) -> list[int]:
        """Buy greedily while there is room. The first item is not `barred`, and may be blind."""
        tableau, quantity, columns = self._tableau, self._offers.quantity, list[int]()
        while self._room[-1] >= 1:
            fits = tableau.is_open[quantity]
            for usage, room in zip(self._columns[:-1], self._room[:-1].tolist(), strict=True):
                if room < np.inf:
                    fits &= usage <= room
            if barred is not None and not columns and (fits & ~barred).any():
                fits &= ~barred
            if is_blind and not columns:
                worth = (0.5 + self._promise) * self._rng.random(len(promise))
            else:
                worth = (tableau.gain[quantity] + promise) / self._price
            item = int(np.argmax(np.where(fits, worth, -1)))
            if not fits[item]:
                break
            columns.append(self._hold(item))
        return columns

    def _hold(self, item: int) -> int:
        column = self._tableau.hold(int(self._offers.quantity[item]))
        self._held[column] = item
        self._room -= self._usage[item]
        return column

    def _give_up(self, column: int) -> int:
        self._tableau.release(column)
        self._room += self._usage[item := self._held.pop(column)]
        return item

    def _assigned(self, items: list[int]) -> Flags:
        """The lines that may take either get meters, where devices are weakest, while they last."""
        offers, bought = self._offers, np.zeros(len(self._offers), dtype=bool)
        bought[items] = True
        undecided = np.isin(offers.quantity, offers.quantity[bought & self._either])
        bought &= ~undecided
        devices: Ints = np.flatnonzero(undecided & offers.is_device)
        devices = devices[np.argsort(offers.weight[devices], kind="stable")]
        metered = int(min(self._allowance[METERS] - offers.used(bought)[METERS], len(devices)))
        bought[devices[metered:]] = True
        is_open = np.isin(offers.quantity, offers.quantity[devices[:metered]])
        meters = np.flatnonzero(is_open & ~offers.is_device)
        meters = meters[np.argsort(-offers.weight[meters], kind="stable")]
        bought[meters[np.unique(offers.quantity[meters], return_index=True)[1]]] = True
        return bought
