"""What each further sum buys, and the cheapest mix of devices and meters that closes every attack.

A tamper-proof meter removes at most one dimension, and well chosen ones remove one each. So a mix
with a core of k costs at least the cheapest such core and d − k meters, where d is the dimension
with no device. The marginal costs of cores never fall, so the least of those sums takes every
device whose marginal cost is below a meter's.
"""

from fractions import Fraction
from itertools import groupby

import numpy as np

from gridmtd.guarantee.closing_meters import ClosingChoice
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.money import Budget
from gridmtd.model.result import Record
from gridmtd.planning.placement.cheapest_cores import CheapestCores


def price_curve(cores: CheapestCores) -> list[Record]:
    """The corners of the least dimension against the sum. Between two, each costs the same."""
    total, dimension, meter = Fraction(), cores.sites.unmoved_dimension, cores.budget.meter_price
    corners = {total: dimension}
    for cost, run in groupby(cores.least_costs):
        count = len(list(run))
        total, dimension = total + cost * count * cores.budget.unit, dimension - count
        corners[total] = dimension
    return [
        {"price": float(price), "stealthy_dimension": left}
        | ({} if meter is None else {"closing_price": float(price + left * meter)})
        for price, left in corners.items()
    ]


def cheapest_mix(
    cores: CheapestCores,
    budget: Budget,
    limits: DeviceLimits,
    lines: list[int],
    meters: tuple[str, ...],
    choose_closing: ClosingChoice,
) -> Record:
    """A plan's own `lines` and closing `meters` if they cost the least, or else a mix that does."""
    network, unit, meter = cores.sites.network, cores.budget.unit, budget.meter_price or 0
    costs = [cost for cost in cores.least_costs if cost * unit < meter or not cost]
    least = sum(costs) * unit + meter * (cores.sites.unmoved_dimension - len(costs))
    if budget.price_of(lines) + meter * len(meters) > least:
        lines = cores.of_size(np.arange(network.lines), (), len(costs)).members
        ratios = np.ones(network.lines)
        ratios[lines] = limits.far[lines, 0]  # a core's stealthy space is the same at any
        meters = choose_closing(cores.sites.stealth(ratios))
    devices, secured = budget.price_of(lines), meter * len(meters)
    return {
        "price": float(devices + secured),
        "price_lower_bound": float(least),
        "optimal": devices + secured == least,
        "devices_price": float(devices),
        "meters_price": float(secured),
        "branches": network.branch[lines].tolist(),
        "meters": list(meters),
    }
