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
    """Bases within the allowance: with the most devices, on the best tree, and the cheapest."""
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
    devices = devices[np.lexsort((-merit[devices], has_meter[devices], ~on_tree[devices]))]
    tree_devices, others = devices[on_tree[devices]], devices[~on_tree[devices]]
    # Each has devices to try in order, and then groups from which to take the largest pivots.
    plans = [(tree_devices, [others[~has_meter[others]], others[has_meter[others]]])]
    plans.append((tree_devices, []))
    if len(np.unique(offers.price[devices])) > 1:
        plans.append((devices[np.argsort(offers.price[devices], kind="stable")], []))
    meters = np.flatnonzero(~offers.is_device)
    meters = meters[np.argsort(-offers.weight[meters], kind="stable")]
    meter_price = offers.price[meters].min(initial=np.inf)
    by_preference = [meters[own[meters]] for own in (on_tree, is_flow & ~on_tree, ~is_flow)]
    given = np.flatnonzero(offers.given)

    earlier: list[Flags] = []
    for order, groups in plans:
        basis, bought = GreedyBasis(offers.rows.shape[1]), np.zeros(len(offers), dtype=bool)
        basis.take(rows_of(given[given < offers.lines]))
        basis.take(rows_of(given[given >= offers.lines]), shortest_first=True)
        least_left = max(basis.missing - allowance[DEVICES], 0)  # once the devices run out
        for item, row in zip(order.tolist(), rows_of(offers.quantity[order]), strict=True):
            if basis.missing <= least_left:
                break
            if offers.price[item] < meter_price or basis.missing > allowance[METERS]:
                bought[item] = bool(basis.take([row]))
        for items in filter(len, groups):
            is_cheaper = np.median(offers.price[items]) < meter_price
            most = basis.missing - max(least_left, 0 if is_cheaper else allowance[METERS])
            sizes = np.sqrt(offers.weight[items]).tolist()
            pairs = zip(rows_of(offers.quantity[items]), sizes, strict=True)
            rows = [{at: size * value for at, value in row.items()} for row, size in pairs]
            bought[items[basis.take(rows, most=most)]] = True
        for items in (*by_preference, devices):
            if basis.missing:
                take = basis.take if is_flow[items].all() else basis.take_dominant
                bought[items[take(rows_of(offers.quantity[items]))]] = True
        is_new = not any(np.array_equal(bought, each) for each in earlier)
        if is_new and not basis.missing and (offers.used(bought) <= allowance).all():
            earlier.append(bought)
            yield bought
