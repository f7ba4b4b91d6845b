"""What each further sum buys, and the cheapest mix of devices and meters that closes every attack.

A tamper-proof meter removes at most one dimension, and well chosen ones remove one each. So a mix
with a core of k costs at least the cheapest such core and n − k meters. The cheapest cores' tolls
never fall, so the least of those sums takes every toll that is below a meter's price.
"""

from fractions import Fraction
from itertools import groupby

import numpy as np

from gridmtd.detection.assessment import closing_meter_names
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.result import Record
from gridmtd.planning.placement.budget import Money, Purse, decimal
from gridmtd.planning.placement.cheapest_cores import Market
from gridmtd.planning.placement.sites import Sites
from gridmtd.stealth.equations import StealthEquations


class Quotes:
    """The least prices at some sites, whatever their own budget and required buses."""

    def __init__(self, sites: Sites, money: Money) -> None:
        self._money, self._market, self._states = money, sites.market, sites.network.states
        if not sites.purse.unit:  # the plan itself counts devices
            purse = Purse.priced(sites.allowed & ~sites.installed, money)
            self._market = Market(sites.observability, sites.allowed, purse, sites.most_rank)
        unit = self._market.purse.unit or Fraction(1)
        self._steps = [(toll * unit, len(list(run))) for toll, run in groupby(self._market.tolls)]

    def curve(self) -> list[Record]:
        """The corners of the least dimension against the sum. Between two, each costs the same."""
        total, dimension = Fraction(), self._states
        corners = {total: dimension}
        for toll, count in self._steps:
            total, dimension = total + toll * count, dimension - count
            corners[total] = dimension
        meter = self._money.meter_price
        return [
            {"price": float(price), "stealthy_dimension": left}
            | ({} if meter is None else {"closing_price": float(price + left * decimal(meter))})
            for price, left in corners.items()
        ]

    def mix(self, limits: DeviceLimits, lines: list[int], meters: tuple[str, ...]) -> Record:
        """The cheapest mix: a plan's own `lines` and closing `meters`, if they cost no more."""
        network, meter = self._market.network, decimal(self._money.meter_price or 0)
        steps = [(toll, count) for toll, count in self._steps if toll < meter or not toll]
        rank = sum(count for _, count in steps)
        least = sum(toll * count for toll, count in steps) + meter * (self._states - rank)
        if self._money.total(lines) + meter * len(meters) > least:
            lines = self._market.pack(np.arange(network.lines), (), rank).members
            ratios = np.ones(network.lines)
            ratios[lines] = limits.far[lines, 0]  # a core's stealthy space is the same at any
            meters = closing_meter_names(StealthEquations(self._market.observability, ratios))
        devices, secured = self._money.total(lines), meter * len(meters)
        return {
            "price": float(devices + secured),
            "price_lower_bound": float(least),
            "optimal": devices + secured == least,
            "devices_price": float(devices),
            "meters_price": float(secured),
            "branches": network.branch[lines].tolist(),
            "meters": list(meters),
        }
