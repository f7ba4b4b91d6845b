"""Each line's false-flow bound, for a secret move and for one that the attacker knows.

With G the gain matrix of the evidence in one snapshot, f a line's MW per radian and T the moves,

    bound = bracket · √(fᵀG⁻¹f / T + what errors in the data add).

Against a known move G has the protected meters alone. The test then compares their estimate with
that of all the meters, so the variance of the second comes off (Hausman, 1978).
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridmtd.arrays import Flags, Floats, Sparse
from gridmtd.defaults import WITHIN
from gridmtd.guarantee.bounded_lines import BoundedLines
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.guarantee.evidence import device_rows, protected_meter_rows
from gridmtd.guarantee.false_angles import FalseAngleFit
from gridmtd.guarantee.lasting_errors import LastingErrors
from gridmtd.guarantee.threshold import bracket
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meters import Meters
from gridmtd.power.dc import flow_matrix
from gridmtd.power.measurement_model import MeasurementModel

# Pairs of moves over which a known move's variance and the errors in the data are averaged. Each
# move needs factors of its own, so a large grid gets fewer: this many lines in all.
_MOST_PAIRS, _SAMPLED_LINES = 16, 12_000


@dataclass(frozen=True, eq=False)
class LineBounds:
    """For the DC `model`, without errors in it, of whose meters the `secured` cannot be altered."""

    model: MeasurementModel
    draws: DrawMoments
    secured: Meters | None = None
    within: int = WITHIN
    errors: DataErrors = field(default_factory=DataErrors)
    loads_mw: Floats | None = None  # periods by nodes; errors are taken in the heaviest

    @cached_property
    def bound_mw(self) -> Floats:
        """For each line; infinite where there is none. Both tests run, so the lesser counts."""
        if not self.device_share.any():
            return self.known_move_mw
        network, bounded, fit = self.model.grid.network, self.exact.bounded, self.fit
        flows = flow_matrix(network, self.mean_ratios)[bounded]
        variance = fit.variances(flows) / self.within
        if self.errors:
            pulls = self._lasting.of_devices(self.device_share) + self._lasting.of_meters
            variance += np.mean(fit.estimates(flows, pulls) ** 2, axis=0)
        return np.minimum(self._in_mw(bounded, variance), self.known_move_mw)

    @cached_property
    def known_move_mw(self) -> Floats:
        """The same against an attacker who knows each move. Its variance is a mean over moves."""
        network, observability = self.model.grid.network, self.model.observability
        if not self.protected:
            return np.full(network.lines, np.inf)
        no_device = np.zeros(network.lines, dtype=bool)
        exact = BoundedLines(observability, no_device, self.protected, self.sampled_moves[0])
        variances = [self._known_move_variance(exact, ratios) for ratios in self.sampled_moves]
        return self._in_mw(exact.bounded, np.mean(variances, axis=0))

    @cached_property
    def exact(self) -> BoundedLines:
        """The lines that have the first bound."""
        moving = np.zeros(len(self.mean_ratios), dtype=bool)
        moving[self.draws.lines] = self.device_share > 0
        ratios = self.mean_ratios if moving.any() else self.sampled_moves[0]
        return BoundedLines(self.model.observability, moving, self.protected, ratios)

    @cached_property
    def meter_rows(self) -> Sparse:
        return protected_meter_rows(self.protected, self.mean_ratios)

    @cached_property
    def fit(self) -> FalseAngleFit:
        """Of the devices' and the protected meters' evidence together, at the mean move."""
        estimator = self.model.under(self.mean_ratios)
        rows: Any = [device_rows(estimator, self.draws, self.device_share), self.meter_rows]
        return FalseAngleFit(sparse.csr_array(sparse.vstack(rows)), self.exact.solved_nodes)

    def _known_move_variance(self, exact: BoundedLines, ratios: Floats) -> Floats:
        network = self.model.grid.network
        flows: Sparse = flow_matrix(network, ratios)[exact.bounded]
        fit = FalseAngleFit(protected_meter_rows(self.protected, ratios), exact.solved_nodes)
        of_all = self.model.under(ratios).solver.fitted_variances(flows[:, network.state_nodes])
        variance = np.maximum(fit.variances(flows) - of_all, 0) / self.within
        if self.errors:
            variance += np.mean(fit.estimates(flows, self._lasting.under(ratios)) ** 2, axis=0)
        return np.asarray(variance)

    def _in_mw(self, bounded: Flags, variance: Floats) -> Floats:
        bounds = np.full(len(bounded), np.inf)
        bounds[bounded] = bracket(len(bounded)) * np.sqrt(variance)
        return bounds

    @cached_property
    def protected(self) -> Meters:
        """With the noise that the model has for them."""
        meters = self.model.observability.meters
        return meters.subset(np.isin(meters.slot, self.secured.slot if self.secured else ()))

    @cached_property
    def device_share(self) -> Floats:
        """Of each device's mean evidence, what counts."""
        return self.draws.reliable_share(len(self.mean_ratios), self.within)

    @cached_property
    def mean_ratios(self) -> Floats:
        return self.draws.mean_ratios(self.model.grid.network.lines)

    @cached_property
    def sampled_moves(self) -> list[Floats]:
        if not self.draws.variance.any():
            return [self.mean_ratios]
        pairs = int(np.clip(_SAMPLED_LINES // len(self.mean_ratios), 1, _MOST_PAIRS))
        moves = np.tile(self.mean_ratios, (2 * pairs, 1))
        ratios = self.draws.opposite_pairs(pairs, np.random.default_rng(0))
        moves[:, self.draws.lines] = np.array(list(ratios))
        return list(moves)

    @cached_property
    def _lasting(self) -> LastingErrors:
        return LastingErrors(
            self.model, self.errors, self.protected, self.draws, self.sampled_moves, self.loads_mw
        )
