"""The fewest lines with no false-flow bound, and then the least bound on the worst.

Devices and protected meters are chosen together, by the search in `planning/purchases/`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.errors import NoAnswerError, listed
from gridmtd.graph import adjacency
from gridmtd.guarantee.draw_moments import FEWEST_SECRET_MOVES
from gridmtd.model.meters import Meters
from gridmtd.model.result import Record
from gridmtd.planning.objective import Objective
from gridmtd.planning.operability.repair import feasible_design
from gridmtd.planning.problem import Design, Placement, PlacementProblem
from gridmtd.planning.purchases.bound_curve import BoundCurve, curve_point
from gridmtd.planning.purchases.catalogue import Catalogue
from gridmtd.planning.purchases.goal import BoundGoal, Guaranteed
from gridmtd.planning.purchases.offers import DEVICES, METERS, PRICE, Aim
from gridmtd.planning.purchases.purchase_search import PurchaseSearch
from gridmtd.planning.purchases.rank_limits import RankLimits
from gridmtd.planning.purchases.verified_search import Verified, VerifiedSearch
from gridmtd.stealth.equations import StealthEquations

_MOST_ITEMS = 10**12  # more than any grid has, and few enough for floats to count
_NO_LIMIT_MW = 1e5  # stands in for the limit of a line that has none, which still gets a bound
_LEAST_LIMIT_MW = 1e-6  # a smaller limit is beyond the search's arithmetic, though it is still kept
# The plan's own move is the best of a few tosses of the coins; fewer where that is over so many
# lines in all.
_TOSSES, _TOSSED_LINES = 16, 4000


class Guarantee(Objective):
    """The plan's own move puts each device at a limit, as its schedules will."""

    buys_meters = True

    def __init__(self) -> None:
        # By the lines allowed, since a move for another load needs no new search.
        self._found: dict[bytes, tuple[Catalogue, Verified]] = {}

    def design(self, problem: PlacementProblem) -> Design:
        assert problem.goal is not None
        goal, tried = problem.goal, list[tuple[Catalogue, Verified]]()

        def place(narrowed: PlacementProblem) -> Placement:
            if (key := narrowed.allowed.tobytes()) not in self._found:
                catalogue = Catalogue.of(narrowed, goal)
                self._found[key] = catalogue, _searched(narrowed, goal, catalogue)
            tried.append(self._found[key])
            found = tried[-1][1]
            lines, _ = found.search.catalogue.items(found.purchase.offers, found.purchase.bought)
            return Placement(lines, lines, _at_limits(narrowed, lines, found.bounds.secured))

        design = feasible_design(problem, place, yields_to_cost=False)
        whole, found = tried[0][0], tried[-1][1]  # a proof cannot rest on what the search set aside
        search, purchase = found.search, found.purchase
        catalogue, ranks = (
            search.catalogue,
            RankLimits(whole, replace(search, catalogue=whole).offers),
        )
        own = curve_point(catalogue, purchase.used, found.bounds.bound_mw)
        terms = search.aim.importance, search.allowance, purchase.used, own
        curve = BoundCurve(catalogue, *terms, problem.alarm.noiseless)
        return replace(
            design,
            meters=catalogue.items(purchase.offers, purchase.bought)[1],
            notices=(*design.notices, *_notices(found, goal)),
            guaranteed=Guaranteed(found.bounds, own["price"], curve, _proven(found, ranks)),
        )


def _searched(problem: PlacementProblem, goal: BoundGoal, catalogue: Catalogue) -> Verified:
    network = problem.model.grid.network
    limit_mw = goal.limit.mw(network) if goal.limit else None
    importance = np.full(network.lines, catalogue.squared_mw)
    if limit_mw is not None:
        # Without noise every bound is 0, so any that exists is within the limit.
        least_mw = _NO_LIMIT_MW if problem.alarm.noiseless else _LEAST_LIMIT_MW
        importance /= limit_mw.clip(least_mw, _NO_LIMIT_MW) ** 2
    aim = Aim(importance, np.zeros(network.lines), target=limit_mw is not None)
    search = _search_for(problem, goal, catalogue, aim)
    found = VerifiedSearch(goal.bounds_of, problem.limits, limit_mw).best(search)
    if goal.limit and not found.meets_target:
        raise _out_of_reach(found, goal)
    return found


def _search_for(
    problem: PlacementProblem, goal: BoundGoal, catalogue: Catalogue, aim: Aim
) -> PurchaseSearch:
    """With the most devices, meters and money that were given, or their defaults."""
    devices, meters = goal.new_devices, goal.new_meters
    if meters is None and (goal.has_budget or (goal.limit and goal.money)):
        meters = None if goal.has_meter_price else 0  # money buys nothing that has no price
    elif meters is None and devices is not None and not goal.limit:
        meters = 0
    is_open = devices is None and not (goal.has_budget or goal.limit)
    closes_all = is_open and meters is None and not goal.has_meter_price
    if closes_all:
        devices = problem.allocation.new_devices
    counts = [np.inf if each is None else min(each, _MOST_ITEMS) for each in (devices, meters)]
    allowance, is_frugal = np.array([*counts, catalogue.budget]), is_open and not closes_all
    terms = problem.rng, is_frugal, goal.protect, closes_all
    return PurchaseSearch(catalogue, aim, allowance, *terms).on(catalogue)


def _at_limits(problem: PlacementProblem, lines: Ints, secured: Meters | None) -> Floats:
    """Ratios at their limits coincide, and a bus with one ratio on every line shows no attack."""
    network = problem.model.grid.network
    lines = lines[problem.limits.usable[lines]]
    moves = np.ones(
        (int(np.clip(_TOSSED_LINES // max(network.lines, 1), 1, _TOSSES)), network.lines)
    )
    start, edge, _ = adjacency(network.nodes, network.from_index, network.to_index)
    enclosed = ~network.ends(np.setdiff1d(np.arange(network.lines), lines))
    at_nodes = [edge[start[node] : start[node + 1]] for node in np.flatnonzero(enclosed).tolist()]
    for ratios in moves:
        side = np.zeros(network.lines, dtype=int)
        side[lines] = problem.rng.integers(2, size=len(lines))
        for own in at_nodes * 3:  # a flip may leave the neighbour so, which later passes mend
            if len(own) > 1 and not np.ptp(side[own]):
                side[problem.rng.choice(own)] ^= 1
        ratios[lines] = problem.limits.far[lines, side[lines]]

    def ranking(ratios: Floats) -> tuple[int, int]:
        stealth = StealthEquations(problem.observability, ratios, secured=secured)
        return stealth.dimension, -int(stealth.protected.sum())

    return min(moves, key=ranking) if len(moves) > 1 else moves[0]


def _proven(found: Verified, ranks: RankLimits) -> Record:
    """The key `purchase_limits`."""
    search, used = found.search, found.purchase.used
    unbounded = int(np.isinf(found.bounds.bound_mw).sum())
    least_unbounded = ranks.least_unbounded(search.allowance)
    money, least_price = search.catalogue.money, ranks.least_price(search.allowance)
    return {
        "least_unbounded_branches": least_unbounded,
        "unbounded_optimal": unbounded == least_unbounded,
        "least_items": ranks.dimension,
        "least_price": None
        if money is None or unbounded
        else float(int(least_price) * search.catalogue.unit),
        "outlay_optimal": not unbounded and bool(used[PRICE] == least_price),
    }


def _notices(found: Verified, goal: BoundGoal) -> Iterator[str]:
    search, used = found.search, found.purchase.used
    network = search.catalogue.model.grid.network
    if used[METERS] and not used[DEVICES] and search.offers.is_device.any():
        yield (
            "Protected meters are the better buy here, so the plan has no new device. What meters "
            "alone bound holds even against an attacker who knows the move."
        )
    if why := _too_few_moves(found):
        yield f"{why}."
    if found.limit_mw is not None and (unrated := network.branch[np.isinf(found.limit_mw)]).size:
        yield (
            f"Branch {listed(unrated)} has no rating, so the percentage sets no limit there, and "
            "any bound will do. Give ratings with --costs, or --max-false-flow in MW."
        )
    if goal.money is not None and not goal.has_meter_price and used[METERS]:
        yield "The meters have no price, so the plan's price is of its devices; give --meter-price."
    if np.isinf(found.bounds.bound_mw).any() and (remedy := _more_meters(found, goal)):
        yield f"The plan protects no new meter, since {remedy}."
    if 0 < used[DEVICES] < (goal.new_devices or 0) and not (goal.limit or goal.has_budget):
        yield (
            f"The plan has {used[DEVICES]:,.0f} of the {goal.new_devices:,} new devices allowed, "
            "since no further branch was found on which one would give evidence."
        )


def _too_few_moves(found: Verified) -> str:
    """Why no device was on offer, if `within` is the cause, and the remedy; or ''."""
    if found.search.catalogue.within >= FEWEST_SECRET_MOVES:
        return ""
    return (
        f"Devices give no bound in under {FEWEST_SECRET_MOVES} moves, since so few can be guessed. "
        "To have them count, raise --within"
    )


def _more_meters(found: Verified, goal: BoundGoal) -> str:
    """Why no meter was on offer, where the user did not say so, and the remedy; or ''."""
    if found.search.allowance[METERS] or goal.new_meters is not None:
        return ""
    count = found.bounds.lines.exact.dimension
    remedy = f"--new-meters {count} would bound every branch" if count else "give --new-meters"
    if goal.has_budget or goal.limit:
        return f"meters have no price; give --meter-price, or {remedy.removeprefix('give ')}"
    return f"--devices was given alone; {remedy}"


def _out_of_reach(found: Verified, goal: BoundGoal) -> NoAnswerError:
    assert goal.limit is not None
    grid, misses = found.search.catalogue.model.grid, found.misses
    blamed = np.argsort(-misses, kind="stable")[: int((misses > 1).sum())]
    if unbounded := int(np.isinf(misses).sum()):
        blamed = blamed[:unbounded]
        least = f"leaves {unbounded:,} with no bound"
    else:
        amount = goal.limit.amount * misses.max()
        step = 10.0 ** (math.floor(math.log10(amount)) - 2)
        least = f"reaches {goal.limit.worded(math.ceil(amount / step) * step)}"
    branches = grid.network.branch[blamed]
    names = listed((grid.branch_label(each) for each in branches.tolist()), 5)
    raised = [
        flag
        for flag, is_given in (
            ("--devices", goal.new_devices is not None),
            ("--new-meters", goal.new_meters is not None),
            ("--budget", goal.has_budget),
        )
        if is_given
    ] + ["--max-false-flow"] * (not unbounded)
    remedies = [f"Raise {' or '.join(raised)}"] * bool(raised)
    if why := _more_meters(found, goal):
        remedies.append(f"No meter was bought, since {why}")
    if why := _too_few_moves(found):
        remedies.append(why)
    return NoAnswerError(
        f"no plan was found that keeps every branch within {goal.limit.worded()}. The best that "
        f"was found {least}; to blame: {names}. {'. '.join(remedies)}",
        "branch",
        branches,
    )
