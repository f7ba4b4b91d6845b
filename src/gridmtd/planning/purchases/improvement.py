"""Improving a purchase: spend the allowance greedily, then anneal the grid or windows of it."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.errors import NoAnswerError
from gridmtd.planning.purchases.offers import NOTHING, PRICE
from gridmtd.planning.purchases.purchase import Purchase
from gridmtd.planning.purchases.window import Window
from gridmtd.progress import track

_WHOLE_GRID = 420  # quantities up to which one window holds them all; its matrix is dense
_WHOLE_SHARE = 0.4  # of the steps on such a grid; smaller windows have the rest
_STEPS_PER_ITEM = 7  # in one run on the whole grid
_SIZES = (40, 80, 160)  # of a window, in quantities
_LINES_PER_QUANTITY = 100  # of the grid, for each quantity in its least window
_WINDOW_STEPS = 5  # for each of its quantities
_LINES_PER_STEP = 15  # of the grid, that make a window's sparse algebra take as long as one step
# First temperatures, in the window's units. A cool run refines, and a hot one can leave a poor
# arrangement of loops.
_WHOLE_HEAT, _HEATS = 5.0, (0.4, 2.0, 8.0)
_AFFECTED = 120  # lines outside a window whose levels it follows
_ROUND_SHARE = 0.2  # of what is left to buy, bought before the variances are worked out again
# Short of a target, what is left to buy is guessed: an item for so many lines that miss it, and at
# least one for so many that are bought. One weak item can make many lines miss.
_MISSES_PER_ITEM, _LEAST_GROWTH = 6, 80
_SPENDING_POWER = 4  # the norm's p while spending, low so that one round serves many lines


def spent(purchase: Purchase, allowance: Floats, rng: np.random.Generator) -> Purchase:
    """Buy what gains the most for its price, until the allowance is spent or a target is met."""
    offers, aim = purchase.offers, purchase.aim
    while not purchase.meets_target:
        new, old, quantities, change = offers.single_changes(purchase.bought)
        usage, room = offers.usage[new] - offers.usage[old], allowance - purchase.used
        useful = np.flatnonzero((change > 0) & (usage <= room).all(axis=1))
        if not useful.size:
            break
        gain = _slopes(purchase, rng, aim.target)[quantities[useful]]
        gain /= 1 / change[useful] + purchase.variance[quantities[useful]]
        price = usage[useful, PRICE].clip(0.1) if aim.target or room[PRICE] < np.inf else 1
        ranked = useful[np.argsort(-gain / price, kind="stable")]
        ranked = ranked[np.sort(np.unique(quantities[ranked], return_index=True)[1])]
        count = np.logical_and.accumulate((usage[ranked].cumsum(axis=0) <= room).all(axis=1)).sum()
        if aim.target:
            misses = (purchase.levels > 1).sum() // _MISSES_PER_ITEM
            count = min(count, max(misses, purchase.bought.sum() // _LEAST_GROWTH))
        elif count == len(ranked):  # there is room for all of them
            count /= _ROUND_SHARE
        taken = ranked[: max(1, int(_ROUND_SHARE * count))]
        bought = np.append(purchase.bought, False)
        bought[new[taken]], bought[old[taken]] = True, False
        purchase = Purchase(offers, aim, bought[:NOTHING])
    return purchase


def _slopes(purchase: Purchase, rng: np.random.Generator, is_short: bool = False) -> Floats:
    """How fast the norm of the levels falls with more weight on each quantity, up to a factor.

    Short of a target every line must come within it, so the sum of log(level) over those that are
    above it takes the place of the norm.
    """
    pull = (purchase.levels / max(purchase.worst, 1e-300)) ** (_SPENDING_POWER - 1)
    if is_short:
        pull = (purchase.levels > 1) / np.maximum(purchase.levels, 1)
    return purchase.couplings(pull * purchase.aim.importance, rng)


def improved(
    purchase: Purchase, allowance: Floats, steps: int, rng: np.random.Generator
) -> Purchase:
    """The best purchase that about so many steps of annealing find."""
    offers = purchase.offers
    quantities = np.unique(offers.quantity)
    if not quantities.size or not purchase.worst:
        return purchase
    if len(quantities) <= _WHOLE_GRID:
        share = 1 if len(quantities) <= _SIZES[0] else _WHOLE_SHARE
        runs = max(1, round(share * steps / (_STEPS_PER_ITEM * len(offers))))
        each = int(share * steps / runs)
        for _ in range(runs):
            trial = _annealed(purchase, quantities, allowance, each, _WHOLE_HEAT, rng)
            purchase = _better(purchase, trial, by_worst=True)
        steps -= int(share * steps)

    best, tries = purchase, np.zeros(offers.lines)
    touching = sparse.csr_array(abs(offers.rows))
    # Each window costs a factorisation, so a large grid gets large ones.
    sizes = np.clip(_SIZES, offers.lines // _LINES_PER_QUANTITY, _SIZES[-1])
    runs = int(steps / (_WINDOW_STEPS * sizes.mean() + offers.lines / _LINES_PER_STEP))
    for _ in track(range(runs), "Choosing devices and meters", runs):
        size, heat = int(rng.choice(sizes)), float(rng.choice(_HEATS))
        near, others = _window_round(purchase, _centre(purchase, tries, rng), size, touching, rng)
        tries[near[near < offers.lines]] += 1
        window = np.intersect1d(np.r_[near, others], quantities)
        trial = _annealed(purchase, window, allowance, _WINDOW_STEPS * size, heat, rng)
        purchase = _better(purchase, trial, by_worst=False)
        best = min(best, purchase, key=Purchase.ranking)
    return best


def _better(purchase: Purchase, trial: Purchase, by_worst: bool) -> Purchase:
    try:
        is_better = trial.ranking(by_worst) < purchase.ranking(by_worst) and trial.is_sound()
    except NoAnswerError:  # rounding has misled the window into a purchase without full rank
        return purchase
    return trial if is_better else purchase


def _centre(purchase: Purchase, tries: Floats, rng: np.random.Generator) -> int:
    """A line among the worst or, once a target is met, one that few windows have held."""
    if purchase.meets_target:
        chances = 0.1 ** (tries - tries[purchase.offers.bounded].min()).clip(0)
        chances *= purchase.offers.bounded
    else:
        chances = purchase.shares / (1 + tries)
    return int(rng.choice(len(chances), p=chances / chances.sum()))


def _window_round(
    purchase: Purchase, line: int, size: int, touching: Sparse, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Half of a window is near a line. The rest bear on its estimate, or have items to spare."""
    offers = purchase.offers
    nearness = np.zeros(len(offers.given))
    nearness[line] = 1
    for _ in range(size // 2):  # a breadth-first search, which stops early
        reached = np.asarray(touching @ (touching.T @ nearness)) > 0
        nearness += reached
        if reached.sum() >= size // 2:
            break
    near = _largest(nearness + rng.random(len(nearness)) * (nearness > 0), size // 2)

    coupling = offers.measured(purchase.solved(np.array([line])))[:, 0] ** 2
    coupling /= purchase.variance + 1 / offers.weight.max()
    coupling[near] = 0

    _, _, quantities, change = offers.single_changes(purchase.bought)
    kept = 1 + change * purchase.variance[quantities]
    giving = np.flatnonzero((change < 0) & (kept > 1e-3))
    # The first-order loss, and what it leaves out: the rise in the level of the item's own line.
    own = np.append(purchase.levels / purchase.worst, 0)[np.minimum(quantities, offers.lines)]
    loss = _slopes(purchase, rng)[quantities[giving]] * -change[giving] / kept[giving]
    loss = loss / purchase.worst + (own[giving] / kept[giving]) ** _SPENDING_POWER
    donors = quantities[giving[_largest(rng.random(len(loss)) / (loss + 1e-300), size // 4)]]
    return near, np.r_[_largest(coupling, size // 4), donors]


def _largest(values: Floats, count: int) -> Ints:
    """The places of up to `count` of the largest values above 0."""
    places = np.flatnonzero(values > 0)
    if len(places) <= count:
        return places
    return places[np.argpartition(-values[places], count)[:count]]


def _annealed(
    purchase: Purchase,
    quantities: Ints,
    allowance: Floats,
    steps: int,
    heat: float,
    rng: np.random.Generator,
) -> Purchase:
    """The purchase after one run of annealing on the items of some quantities, in rising order."""
    offers, aim = purchase.offers, purchase.aim
    if not quantities.size:
        return purchase
    inside = np.isin(offers.quantity, quantities)
    local = offers.subset(inside)
    local = replace(local, quantity=np.searchsorted(quantities, local.quantity))
    lines = _followed(purchase, quantities, inside, rng)
    columns = np.concatenate([lines, np.setdiff1d(quantities, lines)])
    order = np.argsort(columns)
    own = order[np.searchsorted(columns[order], quantities)]
    solved = purchase.solved(quantities)
    covariance = offers.measured(solved, columns).T
    before, room = purchase.bought[inside], allowance - purchase.used
    variance = purchase.variance[lines]
    window = Window(local, before, covariance.copy(), own, variance, aim.on(lines), room, rng)
    after = window.annealed(steps, heat, by_worst=bool(inside.all()))
    bought = purchase.bought.copy()
    bought[inside] = after
    if np.array_equal(before, after):
        return purchase
    if offers.lines <= _WHOLE_GRID:  # a fresh inverse is then as quick as an update
        return Purchase(offers, aim, bought)

    change = np.bincount(local.quantity, local.weight * (1.0 * after - before), len(quantities))
    changed = np.flatnonzero(abs(change) > 1e-9 * local.weight.min())
    across = offers.measured(solved[:, changed])
    update = np.diag(1 / change[changed]) + covariance[np.ix_(changed, own[changed])]
    fall = np.vecdot(across @ np.linalg.inv(update), across)
    return Purchase(offers, aim, bought, purchase.variance - fall)


def _followed(
    purchase: Purchase, quantities: Ints, inside: Flags, rng: np.random.Generator
) -> Ints:
    """The window's own lines, and the others whose levels rest most on its items."""
    offers = purchase.offers
    own = quantities[quantities < offers.lines]
    others = offers.bounded.copy()
    others[own] = False
    if others.sum() <= _AFFECTED:
        return np.flatnonzero(offers.bounded)
    weights = offers.weights(purchase.bought & inside) - offers.given
    weights[quantities] += 0.01 / np.maximum(purchase.variance[quantities], 1e-300)
    resting = purchase.couplings(weights.clip(0), rng)[: offers.lines] * purchase.aim.importance
    return np.concatenate([own, _largest(resting * purchase.levels * others, _AFFECTED)])
