"""Simulated annealing on a window of the grid, with everything outside it held as it is.

The window keeps the covariances S = HG⁻¹Hᵀ between its quantities and the lines that they affect.
Changing the weights on some quantities D by Δ is the Woodbury update

    S′ = S − S[:, D]·(I + ΔS[D, D])⁻¹Δ·S[D, :].

The energy is the logarithm of a p-norm of the levels, which is a smooth stand-in for the largest.
A step buys a random item, gives up one that this makes redundant, and makes one more change
anywhere in the window, so that the allowance is neither broken nor left unspent.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.planning.purchases.offers import NOTHING, PRICE, Aim, Offers

# The norm's p is 2 to the power of each in turn. A low one lets a step feel more than the worst.
SQUARINGS = (3, 4, 5)
# The last temperature, times the number of quantities, since each has so much less of the energy.
_COLDEST = 0.12
_LEAST_REDUNDANCY = 1e-6  # of an item that can be given up; with less, its line loses its bound
_MOST_RIVALS = 10  # items weighed against a new one
_SHORTLIST = 4  # further changes that are kept of each kind
_LONGEST_RUN = 6  # changes made together, as when one dear item pays for several cheap ones
# Where prices differ, money that a step saves counts for this share of the best that it could buy.
_MONEY_RATE = 0.5
_STALE_AFTER = 12  # accepted steps, after which the further changes are weighed again
_BATCH = 40  # steps whose random numbers are drawn together


@dataclass(frozen=True, eq=False)
class _Changes:
    """Each is some items to buy or give up, with what that alone does to the energy and usage."""

    items: list[list[int]]
    energy: Floats
    usage: Floats  # changes by 3


class Window:
    """`offers.quantity` indexes the rows of `covariance`, and `own` has each row's own column.

    The first columns are the lines of `aim`, whose `variance` is given. `room` is what is left of
    the allowance.
    """

    def __init__(
        self,
        offers: Offers,
        bought: Flags,
        covariance: Floats,
        own: Ints,
        variance: Floats,
        aim: Aim,
        room: Floats,
        rng: np.random.Generator,
    ) -> None:
        self._offers, self._bought, self._aim, self._rng = offers, bought.copy(), aim, rng
        self._covariance, self._own = np.ascontiguousarray(covariance), own
        # Each item's own line. An injection has none, and with a share of 1 any line will do.
        self._line = np.minimum(own[offers.quantity], len(variance) - 1)
        self._variance, self._importance = variance, aim.importance.copy()
        np.multiply.at(self._importance, self._line[bought], offers.own_share[bought])
        self._levels = self._importance * variance + aim.offset
        self._lines, self._room = len(variance), room.copy()
        self._diagonal = np.arange(len(own)) * covariance.shape[1] + own
        self._squarings, self._unit, self._rate = SQUARINGS[0], 1.0, 0.0
        self._energy: float = 0.0
        self._prices_differ = np.ptp(offers.price) > 0 and (aim.target or room[PRICE] < np.inf)
        self._best, self._best_key = bought.copy(), (np.inf, np.inf)
        self._note_holdings()

    def annealed(self, steps: int, heat: float, by_worst: bool) -> Flags:
        """The best purchase on the way: by its worst level, or else by its norm."""
        self._by_worst = by_worst
        batches = max(steps // _BATCH, len(SQUARINGS))
        with np.errstate(over="ignore", under="ignore", invalid="ignore", divide="ignore"):
            self._weigh_changes()
            self._record()
            for batch in range(batches):
                done = batch / batches
                if self._squarings != (squarings := SQUARINGS[int(done * len(SQUARINGS))]):
                    self._squarings = squarings
                    self._weigh_changes()
                self._run(heat * (_COLDEST / heat) ** done / len(self._own))
        return self._best

    def _run(self, temperature: float) -> None:
        items = np.searchsorted(self._chances, self._rng.random(_BATCH) * self._chances[-1])
        allowed = self._rng.exponential(temperature, _BATCH)
        noise = self._rng.gumbel(0, temperature, (_BATCH, _MOST_RIVALS + 1))
        for item, rise, blur in zip(items.tolist(), allowed.tolist(), noise, strict=True):
            if not self._bought[item] and self._step(item, rise, blur):
                self._age += 1
                if self._age >= _STALE_AFTER:
                    self._weigh_changes()
                self._record()

    def _energies(self, levels: Floats) -> Floats:
        """log ‖levels‖ₚ along the last axis, in the present unit."""
        powers = levels * self._unit
        for _ in range(self._squarings - 1):
            powers *= powers
        return np.asarray(np.log(np.vecdot(powers, powers) + 1e-300) / 2**self._squarings)

    def _step(self, item: int, rise: float, blur: Floats) -> bool:
        offers, lines, changes = self._offers, self._lines, self._changes
        row = self._covariance[quantity := offers.quantity[item]]
        gain = 1 / (1 / offers.weight[item] + row[self._own[quantity]])
        coupling = row[self._held_columns]
        freed = gain * coupling * coupling
        rivals = np.flatnonzero(freed > self._least_freed)
        spare = self._spare[rivals] + freed[rivals]
        if len(rivals) > _MOST_RIVALS:
            overlap = freed[rivals] / self._least_freed[rivals]
            closest = np.argpartition(-overlap, _MOST_RIVALS)[:_MOST_RIVALS]
            rivals, spare = rivals[closest], spare[closest]

        # One row for each rival that is given up, and a last one for keeping them all.
        levels = np.zeros((len(rivals) + 1, lines))
        levels[:-1] = self._covariance[self._held_rows[rivals], :lines]
        levels[:-1] -= (gain * coupling[rivals])[:, None] * row[:lines]
        levels *= levels
        levels[:-1] /= spare[:, None]
        levels -= gain * row[:lines] ** 2
        levels *= self._importance
        levels += self._levels
        given_up = self._held[rivals]
        levels[:, self._line[item]] *= offers.own_share[item]
        levels[np.arange(len(rivals)), self._line[given_up]] /= offers.own_share[given_up]
        given_up = np.append(given_up, NOTHING)
        usage = offers.usage[item] - offers.usage[given_up]
        energy = self._energies(levels) - self._energy + self._rate * usage[:, PRICE]

        fits = (changes.usage <= (self._room - usage)[:, None]).all(axis=2)
        further = np.where(fits, changes.energy, np.inf)
        best = int(np.argmin(energy + further.min(axis=1) - blur[: len(energy)]))
        change = int(further[best].argmin())
        if self._room[PRICE] < 0:
            rise = 1.0
        if not energy[best] + further[best, change] < rise:
            return False
        items = [item] if given_up[best] == NOTHING else [item, int(given_up[best])]
        accepted = self._try(list({*items} ^ {*changes.items[change]}), rise)
        if change:
            changes.energy[change] = np.inf  # it is made, or it has misled
        return accepted

    def _try(self, items: list[int], rise: float) -> bool:
        """Buy or give up each of `items`, if that fits and raises the energy by under `rise`."""
        offers, lines = self._offers, self._lines
        sign = 1.0 - 2 * self._bought[items]
        usage = sign @ offers.usage[items]
        if not items or (usage > self._room).any():
            return False
        quantities, change = offers.quantity[items], sign * offers.weight[items]
        rows = self._covariance[quantities]
        update = np.eye(len(items)) + change[:, None] * rows[:, self._own[quantities]]
        factors, _, solved, failed = lapack.dgesv(update, change[:, None] * rows)
        if failed or abs(factors.diagonal().prod()) < _LEAST_REDUNDANCY:
            return False
        variance = self._variance - (rows[:, :lines] * solved[:, :lines]).sum(axis=0)
        importance = self._importance.copy()
        np.multiply.at(importance, self._line[items], offers.own_share[items] ** sign)
        levels = importance * variance + self._aim.offset
        energy = float(self._energies(levels))
        if not energy - self._energy + self._rate * usage[PRICE] < rise:
            return False
        # Columns, since to take the rows for them would make rounding errors grow at each update.
        left = self._covariance[:, self._own[quantities]].T
        blas.dgemm(-1.0, solved, left, 1.0, self._covariance.T, trans_a=True, overwrite_c=True)
        self._variance, self._importance = variance, importance
        self._levels, self._energy = levels, energy
        self._bought[items] = sign > 0
        self._room -= usage
        self._note_holdings()
        return True

    def _note_holdings(self) -> None:
        self._held = np.flatnonzero(self._bought)
        self._held_rows = self._offers.quantity[self._held]
        self._held_columns = self._own[self._held_rows]
        noise = 1 / self._offers.weight[self._held]
        # An item's noise less its quantity's variance, which is 0 if nothing else measures that.
        self._spare = np.maximum(noise - self._covariance.take(self._diagonal[self._held_rows]), 0)
        self._least_freed = _LEAST_REDUNDANCY * noise

    def _record(self) -> None:
        """Keep the best so far. Once a target is met, only a cheaper purchase is of interest."""
        while True:
            worst = self._levels.max()
            is_met = self._aim.target and worst <= 1
            price = float(self._offers.price @ self._bought) if is_met else np.inf
            shares = (self._levels / max(worst, 1e-300)) ** 2 ** SQUARINGS[-1]
            breadth = shares.sum() ** (0.5 ** SQUARINGS[-1] * (1e-4 if self._by_worst else 1))
            if (key := (price, worst * breadth)) < self._best_key:
                self._best, self._best_key = self._bought.copy(), key
            if not is_met:
                return
            self._room[PRICE] = self._best_key[0] - price - 1
            self._weigh_changes()
            if not (self._saving and self._try(self._saving, np.inf)):
                return

    def _weigh_changes(self) -> None:
        """Work out every change on one quantity, and keep the most promising."""
        offers, self._age = self._offers, 0
        self._unit = 1 / max(self._levels.max(), 1e-300)
        self._energy = float(self._energies(self._levels))
        new, old, quantities, change = offers.single_changes(self._bought)
        kept = 1 + change * self._covariance.take(self._diagonal[quantities])
        usage = offers.usage[new] - offers.usage[old]
        possible = (kept > _LEAST_REDUNDANCY) & (change != 0)
        new, old, quantities, usage = (each[possible] for each in (new, old, quantities, usage))
        levels = (self._covariance[:, : self._lines] ** 2 * self._importance)[quantities]
        levels *= -(change[possible] / kept[possible])[:, None]
        levels += self._levels
        share = np.append(offers.own_share, 1)
        levels[np.arange(len(new)), self._line[np.maximum(new, old)]] *= share[new] / share[old]
        energy = np.minimum(self._energies(levels) - self._energy, 1e3)

        # Half of the new items are drawn evenly, and half by what each would gain alone.
        gains = np.zeros(len(offers))
        gains[new[old == NOTHING]] = np.sqrt(np.maximum(-energy[old == NOTHING], 0))
        self._chances = np.cumsum((gains + gains.mean() + 1e-300) * ~self._bought)

        price = usage[:, PRICE]
        worth = -energy / np.where(price == 0, np.nan, price)  # of a unit of money
        savings, spendings = np.flatnonzero(price < 0), np.flatnonzero((price > 0) & (energy < 0))
        savings = savings[np.argsort(worth[savings])]
        spendings = spendings[np.argsort(-worth[spendings])]
        picks = [[], *([each] for each in self._shortlist(energy, usage))]
        if self._prices_differ:
            self._rate = _MONEY_RATE * max(worth[spendings[0]], 0) if spendings.size else 0.0
            for ranked in (savings[: 3 * _LONGEST_RUN], spendings[: 3 * _LONGEST_RUN]):
                run = ranked[np.sort(np.unique(quantities[ranked], return_index=True)[1])].tolist()
                picks += [run[:length] for length in range(1, min(len(run), _LONGEST_RUN) + 1)]
        energy += self._rate * price

        def items_of(pick: list[int]) -> list[int]:
            return [int(item) for each in pick for item in (new[each], old[each]) if item >= 0]

        self._changes = _Changes(
            [items_of(pick) for pick in picks],
            np.array([energy[pick].sum() for pick in picks]),
            np.array([usage[pick].sum(axis=0) for pick in picks]),
        )
        savings = savings[(usage[savings] <= self._room).all(axis=1)]
        harmless = savings[levels[savings].max(axis=1, initial=0) <= 1]
        self._saving = items_of([*harmless, *savings][:1])

    def _shortlist(self, energy: Floats, usage: Floats) -> list[int]:
        """The best few changes for each effect on the numbers of devices and meters."""
        kind = 3 * usage[:, 0] + usage[:, 1]
        order = np.lexsort((energy + self._rate * usage[:, PRICE], kind))
        rank = np.arange(len(order)) - np.searchsorted(kind[order], kind[order])
        return list(order[rank < _SHORTLIST].tolist())
