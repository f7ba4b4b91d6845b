"""A first purchase that bounds every line within reach, with as few items as that takes.

It is a basis of the evidence rows. Devices are taken first, while they are allowed and are the
cheaper, and meters complete it.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.model.network import Network
from gridmtd.planning.purchases.greedy_basis import GreedyBasis
from gridmtd.planning.purchases.offers import DEVICES, METERS, Offers
from gridmtd.planning.purchases.stiff_tree import stiff_tree


def first_purchases(
    network: Network, offers: Offers, allowance: Floats, importance: Floats
) -> Iterator[Flags]:
    """Bases within the allowance: on the best tree and, where prices differ, the cheapest."""
    is_flow = offers.quantity < offers.lines
    on_tree = stiff_tree(network, offers)[offers.quantity]
    columns, values = offers.rows.indices.tolist(), offers.rows.data.tolist()
    spans = list(pairwise(offers.rows.indptr.tolist()))

    def rows_of(quantities: Ints) -> list[dict[int, float]]:
        own = (slice(*spans[each]) for each in quantities.tolist())
        return [dict(zip(columns[each], values[each], strict=True)) for each in own]

    # Devices go first where no meter can stand in for them, and then where they do the most.
    has_meter = np.isin(offers.quantity, offers.quantity[~offers.is_device])
    merit = offers.weight / np.append(importance, 1)[np.minimum(offers.quantity, offers.lines)]
    devices = np.flatnonzero(offers.is_device)
    orders = [devices[np.lexsort((-merit[devices], has_meter[devices], ~on_tree[devices]))]]
    if len(np.unique(offers.price[devices])) > 1:
        orders.append(orders[0][np.argsort(offers.price[orders[0]], kind="stable")])
    meters = np.flatnonzero(~offers.is_device)
    meters = meters[np.argsort(-offers.weight[meters], kind="stable")]
    meter_price = offers.price[meters].min(initial=np.inf)
    by_preference = [meters[own[meters]] for own in (on_tree, is_flow & ~on_tree, ~is_flow)]
    given = np.flatnonzero(offers.given)

    for order in orders:
        basis, bought = GreedyBasis(offers.rows.shape[1]), np.zeros(len(offers), dtype=bool)
        basis.take(rows_of(given[given < offers.lines]))
        basis.take(rows_of(given[given >= offers.lines]), shortest_first=True)
        needed = basis.missing
        for item, row in zip(order.tolist(), rows_of(offers.quantity[order]), strict=True):
            if needed - basis.missing >= allowance[DEVICES] or not basis.missing:
                break
            if offers.price[item] < meter_price or basis.missing > allowance[METERS]:
                bought[item] = bool(basis.take([row]))
        for items in (*by_preference, order):
            if basis.missing:
                take = basis.take if is_flow[items].all() else basis.take_dominant
                bought[items[take(rows_of(offers.quantity[items]))]] = True
        if not basis.missing and (offers.used(bought) <= allowance).all():
            yield bought
