"""From an objective to a placement with its ratios. None gives up any dimension."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.detector import AlarmRule, Detector
from gridmtd.detection.rates import BIAS_RAD, DetectionCurve
from gridmtd.errors import InputError
from gridmtd.model.limits import DeviceLimits
from gridmtd.planning.annealing import COVER_WEIGHT, Annealer
from gridmtd.planning.feasibility import DispatchLimits
from gridmtd.planning.general_position import GeneralPosition
from gridmtd.planning.least_cost import cheapest, free_ratios, standing
from gridmtd.planning.paper_algorithms import algorithm_1, algorithm_2
from gridmtd.planning.refinement import Objective, refine, widest_angle
from gridmtd.planning.sites import Placement, Sites
from gridmtd.planning.surrogate import Surrogate, SurrogateScore
from gridmtd.progress import announce
from gridmtd.stealth import principal_angles as angles
from gridmtd.stealth.principal_angles import PrincipalAngles

_WORK_PER_DEVICE = 5000  # options that the search looks at
_TINY = 40  # lines; up to here the search starts afresh several times


class PlacementProblem:
    """The objectives, on one set of sites."""

    def __init__(
        self, sites: Sites, limits: DeviceLimits, alpha: float, rng: np.random.Generator
    ) -> None:
        self.sites, self.limits, self.rng, self._alpha = sites, limits, rng, alpha
        self.network, self._meters = sites.network, sites.observability.meters

    @cached_property
    def model(self) -> Surrogate:
        announce("Weighing the branches")
        curve = DetectionCurve.chi_square(len(self._meters) - self.network.states, self._alpha)
        return Surrogate(self._meters, self.sites.allowed, curve)

    @cached_property
    def worth(self) -> Floats:
        """What a device on each line would detect alone."""
        return np.asarray(self.merit(np.arange(self.network.lines), self.limits.far).max(axis=1))

    def merit(self, lines: Ints, ratios: Floats) -> Floats:
        return self.model.lone_rate(lines, self.model.amplitude(lines, ratios))

    def detection_rate(self, ratios: Floats) -> float:
        return float(
            Detector(self.sites.observability, ratios, AlarmRule(alpha=self._alpha)).rates().mean()
        )

    def settler(self, placement: Placement) -> GeneralPosition:
        return GeneralPosition(self.sites.observability, self.limits, placement, self.rng)

    def _settled(self, placement: Placement) -> Placement:
        return replace(placement, ratios=self.settler(placement)(placement.ratios))

    def _anneal(
        self, cover_weight: float, effort: float = 1, bonus: Floats | None = None
    ) -> Placement:
        sites = self.sites
        devices = min(sites.budget + int(sites.installed.sum()), int(sites.allowed.sum()))
        work = int(effort * min(_WORK_PER_DEVICE * devices, 500_000 + 90 * devices))
        thorough = work >= 600 * devices  # else there is no time to recover from a hot start
        hottest = (0.7 if cover_weight else 0.15) if thorough else 0.1
        worth = self.worth if bonus is None else self.worth + bonus.max(axis=1)
        starts = 6 if self.network.lines <= _TINY else 1
        searches = []
        for start in range(starts):
            order = self.rng.permutation(len(worth)) if start else sites.spread_order(worth)
            tally = SurrogateScore(self.model, self.limits.far, cover_weight, bonus)
            searches.append(search := Annealer(sites, sites.pack(order), tally, self.rng))
            search.anneal(work // starts, hottest, repair=not thorough and cover_weight > 0)
        return max(searches, key=lambda search: search.merit).placement(sites, self.limits.far)

    def coverage(self) -> Placement:
        """The most protected buses, then detection."""
        return self._settled(self._anneal(COVER_WEIGHT))

    def detection(self) -> Placement:
        starts = [self._anneal(COVER_WEIGHT), self._anneal(0, effort=2)]
        best = max(starts, key=lambda each: self.detection_rate(each.ratios))
        lines = np.flatnonzero(self.sites.allowed)
        if best.core.size and angles.is_small(self._meters, len(lines)):
            geometry, curve = (
                PrincipalAngles(self._meters, np.ones(self.network.lines), lines),
                self.model.curve,
            )

            def rate(places: Ints, ratios: Floats) -> float:
                return float(curve.mean_power(BIAS_RAD * geometry.strengths(places, ratios)).sum())

            reheats = (0.15, 0.15, 0.1, 0.1) if 10 < len(lines) <= 2 * _TINY else ()
            for hottest in (*reheats, 0.03):
                best = self._refined(best, geometry, rate, hottest)
        return self._settled(best)

    def _refined(
        self, start: Placement, geometry: PrincipalAngles, objective: Objective, hottest: float
    ) -> Placement:
        devices = len(start.lines)
        steps = int(min(200 * devices, 1.5e9 / (devices * len(geometry.lines) ** 2) + 200, 2000))
        temperatures = np.geomspace(hottest, hottest / 50, steps)
        return refine(self.sites, self.limits, start, geometry, objective, temperatures, self.rng)

    def worst_case(self) -> Placement:
        """The largest smallest principal angle that is not 0."""
        sites = self.sites
        best = self._anneal(COVER_WEIGHT, effort=0.1)
        if not best.core.size:
            return best
        if len(best.lines) > sites.rank:  # any device can help the worst case, so use the budget
            unused = np.setdiff1d(np.flatnonzero(sites.useful), best.lines)
            more = unused[: sites.budget - int((~sites.installed[best.lines]).sum())]
            best.ratios[more] = self.limits.far[more, 0]
            best = replace(best, lines=np.union1d(best.lines, more))
        best = self._settled(best)
        lines = np.flatnonzero(sites.allowed)
        may_swap = angles.is_small(self._meters, len(lines))
        lines = lines if may_swap else np.flatnonzero(best.ratios != 1)
        if not angles.is_small(self._meters, len(lines)):
            raise InputError(
                f"the worst-case objective cannot handle {len(lines):,} devices on this grid (at "
                f"most {angles.MOST_LINES}); lower --devices, or use --objective detection"
            )
        geometry = PrincipalAngles(self._meters, np.ones(self.network.lines), lines)

        def soft_minimum(places: Ints, ratios: Floats) -> float:
            tangents = geometry.tangents(places, ratios, sites.rank) + 1e-12
            return -float(np.log(np.sum(tangents**-8.0))) / 8

        if may_swap and len(best.lines) < sites.useful.sum():
            best = self._refined(best, geometry, soft_minimum, hottest=0.05)
        ratios = widest_angle(geometry, self.limits, best, sites.rank, self.rng)
        return self._settled(replace(best, ratios=ratios))

    def cost(self, operation: DispatchLimits) -> Placement:
        """The cheapest dispatch. Placements are tried that favour the lines worth most to it."""
        dispatcher, before, far = operation.dispatcher, operation.before, self.limits.far
        lines = np.flatnonzero(self.sites.useful)
        if not (self.sites.rank and lines.size):
            return self.coverage()
        low, high = np.minimum(far[lines, 0], 1), np.maximum(far[lines, 1], 1)
        ideal, everywhere = free_ratios(dispatcher, before, lines, low, high)
        wanted = np.zeros(far.shape)  # what each line saves when all of them can move
        wanted[lines] = (-everywhere.gradient[lines] * (ideal - 1))[:, None]
        savings = [-before.gradient[:, None] * (far - 1), wanted]
        tried = []
        for attempt in range(5 if self.network.lines < 1000 else 3):
            announce(f"Choosing ratios for cost (placement {attempt + 1})")
            saving = savings[attempt]
            bonus = 300 * saving / max(abs(saving).max(), 1e-5 * abs(before.cost), 1e-9)
            placement = self._anneal(COVER_WEIGHT / 30, effort=0.15, bonus=bonus)
            moved = np.flatnonzero(placement.ratios != 1)
            ratios, dispatch = cheapest(dispatcher, before, self.limits, moved)
            tried.append((standing(dispatch), attempt, replace(placement, ratios=ratios)))
            savings.append((savings[-1] - dispatch.gradient[:, None] * (far - 1)) / 2)
        return self._settled(min(tried)[2])

    def published(self, candidates: Ints) -> Placement:
        """Algorithms 1 and 2 with random ratios. Installed devices come first, and cost nothing."""
        sites = self.sites
        order = self.rng.permutation(candidates)
        order = order[np.argsort(~sites.installed[order], kind="stable")]
        core = np.array(algorithm_1(sites.observability, order.tolist()), dtype=np.int64)
        core = core[np.cumsum(~sites.installed[core]) <= sites.budget]
        lines = np.union1d(core, np.flatnonzero(sites.installed))
        left = sites.budget - int((~sites.installed[core]).sum())
        rest = order[~np.isin(order, lines)]
        lines = np.union1d(lines, algorithm_2(self.network, rest, self.network.ends(lines), left))
        ratios = np.ones(self.network.lines)
        ratios[lines] = self.limits.draw(lines, 1, self.rng)[:, 0]
        return self._settled(Placement(lines, np.sort(core), ratios))
