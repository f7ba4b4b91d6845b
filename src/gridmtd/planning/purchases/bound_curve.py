"""The worst false-flow bound against what is spent, on either side of a plan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.errors import NoAnswerError
from gridmtd.model.result import Record, finite
from gridmtd.planning.purchases.catalogue import Catalogue
from gridmtd.planning.purchases.offers import DEVICES, METERS, PRICE, Aim
from gridmtd.planning.purchases.purchase_search import PurchaseSearch
from gridmtd.progress import track

# Multiples of what the plan buys, the most telling first. Each takes a search and a bound, so a
# large grid gets only as many as make up so many lines.
_MULTIPLES = (0, 1.25, 0.75, 1.5, 0.5, 1.1, 2, 0.9, 0.25)
_MOST_LINES, _FEWEST_POINTS = 60_000, 2
_EFFORT, _SEARCHED_LINES = 0.02, 1000  # of the plan's search; less on a grid with more lines


@dataclass(frozen=True, eq=False)
class BoundCurve:
    """`used` is what the plan takes of its `allowance`, and `own` is the plan's point."""

    catalogue: Catalogue
    importance: Floats
    allowance: Floats
    used: Floats
    own: Record
    noiseless: bool

    @cached_property
    def points(self) -> list[Record]:
        """Each is a quick search. One that does no better than a cheaper one is left out."""
        lines = max(self.catalogue.lines, 1)
        multiples = _MULTIPLES[: max(_MOST_LINES // lines, _FEWEST_POINTS)]
        allowances = {tuple(self._scaled(each).tolist()) for each in multiples}
        allowances.discard(tuple(self._scaled(1).tolist()))
        found = [self.own]
        for allowance in track(sorted(allowances), "Tracing the curve", len(allowances)):
            try:
                found.append(self._point(np.array(allowance), min(1, _SEARCHED_LINES / lines)))
            except NoAnswerError:  # a purchase too poor for its bound to be computed
                continue
        kept: list[Record] = []
        for point in sorted(found, key=_outlay):
            is_new = not kept or _outlay(point) > _outlay(kept[-1])
            if point is self.own or (is_new and (not kept or _rank(point) < _rank(kept[-1]))):
                kept.append(point)
        return kept

    def _scaled(self, multiple: float) -> Floats:
        """The plan's own numbers are scaled where they were limited, or had no prices."""
        is_limited = np.isfinite(self.allowance)
        if self.catalogue.money is None or is_limited[:PRICE].all():
            is_limited = np.array([True, True, False])
        else:
            is_limited[PRICE] = True
        return np.where(is_limited, np.floor(multiple * self.used + 1e-9), np.inf)

    def _point(self, allowance: Floats, effort: float) -> Record:
        aim = Aim(self.importance, np.zeros(len(self.importance)))
        search = PurchaseSearch(self.catalogue, aim, allowance, np.random.default_rng(0))
        purchase = search.best(_EFFORT * effort)
        bound_mw = self.catalogue.bounds(purchase.offers, purchase.bought).bound_mw
        if self.noiseless:
            bound_mw = np.where(np.isfinite(bound_mw), 0, np.inf)
        return curve_point(self.catalogue, purchase.used, bound_mw)


def curve_point(catalogue: Catalogue, used: Floats, bound_mw: Floats) -> Record:
    """`worst_mw` is None where a line has no bound, as it is in `false_flow`."""
    bounded = np.isfinite(bound_mw)
    return {
        "price": None if catalogue.money is None else float(int(used[PRICE]) * catalogue.unit),
        "devices": int(used[DEVICES] + catalogue.installed.sum()),
        "meters": int(used[METERS]),
        "worst_mw": finite(bound_mw.max(initial=0)),
        "unbounded_branches": int((~bounded).sum()),
        "worst_bounded_mw": float(bound_mw[bounded].max()) if bounded.any() else None,
    }


def _outlay(point: Record) -> tuple[float, int]:
    return point["price"] or 0, point["devices"] + point["meters"]


def _rank(point: Record) -> tuple[int, float]:
    return point["unbounded_branches"], point["worst_bounded_mw"] or 0
