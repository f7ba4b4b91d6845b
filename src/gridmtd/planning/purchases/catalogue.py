"""The devices and meters of a placement problem as `Offers`, with the weights of the bound."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from gridmtd.algebra.fields import MODULAR, PRIME, Row
from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.defaults import RANGE
from gridmtd.guarantee.bounded_lines import BoundedLines
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.evidence import visibility
from gridmtd.guarantee.line_bounds import LineBounds
from gridmtd.guarantee.threshold import bracket
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.limits import DeviceLimits
from gridmtd.model.meters import Meters
from gridmtd.model.money import Budget
from gridmtd.planning.problem import PlacementProblem
from gridmtd.planning.purchases.goal import BoundGoal
from gridmtd.planning.purchases.offers import Offers
from gridmtd.power.dc import dc_flow, flow_matrix, incidence, meter_matrix
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.distributions import EitherLimit

_EXACT_SUMS = 2.0**53  # up to which floats add whole numbers exactly
_BY_DEVICE = ("lines", "mean", "variance", "kurtosis", "likeliest")
# What stated errors add to an item's variance, in units of (error × flow)², for the errors in the
# reactances and in the gains. These are typical of case118. They only steer the search, since each
# purchase is then judged by the bound itself.
_LASTING_ON_DEVICES, _LASTING_ON_METERS = (1.8, 0.9), (0.04, 0.6)


class _QuickBounds(LineBounds):
    """With one pair of moves in place of many, for the known move and for errors in the data."""

    @cached_property
    def sampled_moves(self) -> list[Floats]:
        return super().sampled_moves[:2]


@dataclass(frozen=True, eq=False)
class Catalogue:
    """`draws` are those of a device on every line that has one or may take one."""

    model: MeasurementModel
    draws: DrawMoments
    share: Floats  # of each of those devices' evidence, what the bound counts
    seen: Floats  # and the squared residual that 1 MW on its line leaves
    installed: Flags
    secured: Meters
    money: Budget | None
    within: int
    errors: DataErrors
    loads_mw: Floats | None

    @classmethod
    def of(cls, problem: PlacementProblem, goal: BoundGoal) -> Self:
        model, limits, meters = problem.model, problem.limits, problem.observability.meters
        lines = np.flatnonzero(problem.allowed)
        if limits.one_setting[lines].any():  # a schedule would then drop the least move
            limits = DeviceLimits(model.grid, RANGE, limits.described(lines))
        draws = DrawMoments.of(EitherLimit(lines, limits))
        share = draws.reliable_share(len(goal.installed), problem.within)
        seen = visibility(model.under(np.ones(len(goal.installed))), lines)
        secured = meters.subset(
            np.isin(meters.slot, problem.secured.slot if problem.secured else ())
        )
        terms = goal.money, problem.within, problem.errors, problem.loads_mw
        return cls(model, draws, share, seen, goal.installed, secured, *terms)

    def corrected(self, bounds: LineBounds) -> Self:
        """With the draws that some of the devices were found to have, as the dispatch left them."""
        places = np.searchsorted(self.draws.lines, bounds.draws.lines)
        own = {name: getattr(self.draws, name).copy() for name in _BY_DEVICE}
        for name, values in own.items():
            values[places] = getattr(bounds.draws, name)
        share = self.share.copy()
        share[places] = bounds.device_share
        return replace(self, draws=replace(self.draws, **own), share=share)

    def only(self, lines: Ints) -> Self:
        """With no device on any other line."""
        return replace(self, share=self.share * np.isin(self.draws.lines, lines))

    @property
    def lines(self) -> int:
        return len(self.installed)

    @property
    def squared_mw(self) -> float:
        """The square of a bound, for each unit of its line's variance in one snapshot."""
        return bracket(self.lines) ** 2 / self.within

    @cached_property
    def rows(self) -> Sparse:
        """The MW per radian of each line's flow and then each node's injection, by nodes."""
        network = self.model.grid.network
        flows = flow_matrix(network, np.ones(self.lines))
        blocks: Any = [flows, incidence(network).T @ flows]
        return sparse.csr_array(sparse.vstack(blocks))

    def exact_rows(self, offers: Offers) -> list[Row]:
        """The same up to scale, modulo the prime. An injection that plays no part is left empty."""
        network, wanted = self.model.grid.network, offers.given > 0
        wanted[offers.quantity] = True
        ends = list(zip(network.from_index.tolist(), network.to_index.tolist(), strict=True))
        rows: list[Row] = [{one: 1, other: PRIME - 1} for one, other in ends]
        rows += [{} for _ in range(network.nodes)]
        touching = np.flatnonzero(network.lines_at(wanted[self.lines :]))
        for line, susceptance in self.model.observability.susceptances(touching).items():
            for node, sign in zip(ends[line], (1, -1), strict=True):
                if wanted[self.lines + node]:
                    MODULAR.add_to(rows[self.lines + node], rows[line], sign * susceptance)
        return rows

    @cached_property
    def unit(self) -> Fraction:
        """The money in which every price is a whole number."""
        return Fraction(1) if self.money is None else self._prices(self.money).unit

    def _prices(self, money: Budget) -> Budget:
        """Of each line's device, and last of a meter."""
        return replace(money, price=np.append(money.price, float(money.meter_price or 0)))

    @property
    def budget(self) -> float:
        """In `unit`s; a little less where sums of that size would be rounded."""
        if self.money is None or self.money.amount is None:
            return np.inf
        units = float(min(self.money.amount // self.unit, 10**300))
        return units if units < _EXACT_SUMS else units * (1 - 1e-9)

    def offers(self, with_devices: bool = True) -> Offers:
        """Every item. Without devices, those that are installed are left out too."""
        meters, lines, rows = self.model.observability.meters, self.draws.lines, self.rows
        nodes = self.model.grid.network.nodes
        on_line = (meters.slot - nodes) % max(self.lines, 1)
        quantity = np.r_[lines, np.where(meters.slot < nodes, self.lines + meters.slot, on_line)]
        weight = np.r_[self._device_weight * with_devices, self._meter_weight]
        is_given = np.r_[self.installed[lines], np.isin(meters.slot, self.secured.slot)]
        price = np.ones(len(weight))
        if self.money is not None:
            cost = np.array(self._prices(self.money).cost, dtype=float)
            price = cost[np.r_[lines, np.full(len(meters), -1)]]
        given = np.bincount(quantity, weight * is_given, rows.shape[0]).astype(float)
        is_device, place = np.arange(len(weight)) < len(lines), np.r_[lines, meters.slot]
        every_line = np.ones(self.lines, dtype=bool)
        own_share = np.r_[self.draws.mean**2, np.ones(len(meters))]
        items = quantity, weight, price, own_share, is_device, place
        whole = Offers(rows, every_line, given, *items, counts_devices=with_devices)
        is_real = is_device | ~np.isin(place, self.model.stand_ins)
        tells = (weight > 0) & (np.diff(rows.indptr)[quantity] > 0)
        return whole.subset(~is_given & is_real & tells)

    def reweighted(self, offers: Offers) -> Offers:
        """Some earlier offers, with the weights that their devices have here."""
        whole = self.offers(offers.counts_devices)
        weight = np.zeros(self.lines)
        weight[whole.place[whole.is_device]] = whole.weight[whole.is_device]
        own = offers.weight.copy()
        own[offers.is_device] = weight[offers.place[offers.is_device]]
        return replace(offers, weight=own, given=whole.given)

    @cached_property
    def _flow_mw(self) -> Floats:
        return dc_flow(self.model.grid.network, np.ones(self.lines)).flow_mw

    def _lasting(self, shares: tuple[float, float], on_lines: Floats, read: Floats) -> Floats:
        """Errors last, so over the moves they count as noise of `within` times their variance."""
        by_reactance, by_gain = shares[0] * self.errors.model**2, shares[1] * self.errors.meter**2
        return self.within * (by_reactance * on_lines + by_gain * read**2)

    @cached_property
    def _device_weight(self) -> Floats:
        weight = self.share * self.draws.variance * self.seen
        if not self.errors:
            return weight
        flow_mw = self._flow_mw[self.draws.lines]
        return weight / (1 + weight * self._lasting(_LASTING_ON_DEVICES, flow_mw**2, flow_mw))

    @cached_property
    def _meter_weight(self) -> Floats:
        meters = self.model.observability.meters
        if not self.errors:
            return meters.sigma_mw**-2.0
        reading, flow_mw = meter_matrix(meters), self._flow_mw
        on_lines, read = np.asarray(abs(reading) @ flow_mw**2), np.asarray(reading @ flow_mw)
        # A meter that is far better than the rest, as a zero injection is, keeps little residual.
        kept = np.minimum(meters.sigma_mw / np.median(meters.sigma_mw), 1) ** 4
        return 1 / (meters.sigma_mw**2 + kept * self._lasting(_LASTING_ON_METERS, on_lines, read))

    @cached_property
    def estimated_variance(self) -> Floats:
        """Of each line's flow from all the meters, which the bound for a known move takes off."""
        meters = self.model.observability.meters
        flows = self.rows[: self.lines][:, self.model.grid.network.state_nodes]
        rows = sparse.diags_array(np.sqrt(self._meter_weight)) @ meter_matrix(meters) @ flows
        return LeastSquares(sparse.csr_array(rows)).fitted_variances(flows)

    @cached_property
    def loop_share(self) -> Floats:
        """For each quantity, from 0 for a bridge or a node to nearly 1 for a line on short loops.

        That is 1 less a line's effective resistance, if every line's own resistance were 1.
        """
        network = self.model.grid.network
        solver = LeastSquares(sparse.csr_array(incidence(network)[:, network.state_nodes]))
        return np.append(solver.redundancy, np.zeros(network.nodes))

    def reach(self, offers: Offers, bought: Flags) -> BoundedLines:
        """What some items bound, together with what is given."""
        devices, meters = self.items(offers, bought)
        moving = (
            np.isin(np.arange(self.lines), devices) & (offers.weights(bought) > 0)[: self.lines]
        )
        secured = self.secured.joined(meters)
        return BoundedLines(self.model.observability, moving, secured, np.ones(self.lines))

    def measuring(self, lines: Flags) -> Flags:
        """The quantities that follow from the flows on some lines."""
        return np.append(lines, ~self.model.grid.network.ends(~lines))

    def within_reach(self, offers: Offers, bought: Flags | None = None) -> tuple[Offers, Flags]:
        """The offers that measure only what some items, or all, bound; and those items again."""
        bought = np.ones(len(offers), dtype=bool) if bought is None else bought
        reach = self.reach(offers, bought)
        keep = bought | self.measuring(reach.bounded)[offers.quantity]
        rows = sparse.csr_array(self.rows[:, reach.solved_nodes])
        return replace(offers.subset(keep), rows=rows, bounded=reach.bounded), bought[keep]

    def items(self, offers: Offers, bought: Flags) -> tuple[Ints, Meters]:
        """The lines with devices, among them the installed, and the newly protected meters."""
        meters = self.model.observability.meters
        lines = np.union1d(np.flatnonzero(self.installed), offers.place[bought & offers.is_device])
        return lines, meters.subset(np.isin(meters.slot, offers.place[bought & ~offers.is_device]))

    def bounds(self, offers: Offers, bought: Flags) -> LineBounds:
        """With these `draws`, which are not put to the dispatch again."""
        lines, meters = self.items(offers, bought)
        own = np.isin(self.draws.lines, lines)
        draws = DrawMoments(**{name: getattr(self.draws, name)[own] for name in _BY_DEVICE})
        secured = self.secured.joined(meters)
        return _QuickBounds(self.model, draws, secured, self.within, self.errors, self.loads_mw)
