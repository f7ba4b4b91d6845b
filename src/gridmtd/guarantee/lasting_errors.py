"""What errors in the branch data and in the meters' gains add to the evidence, by Monte Carlo.

They last, so no number of moves averages them away. On a protected meter they leave a steady
residual. Most of that does not follow the secret, but the part that acts through a device's own
reactance, or through the flows that it moves, does.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.guarantee.draw_moments import DrawMoments
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.meters import Meters
from gridmtd.power.dc import dc_flow, flow_matrix
from gridmtd.power.linearised import Linearised
from gridmtd.power.loading import injections_mw
from gridmtd.power.measurement_model import MeasurementModel

# The most draws give a standard error to 4%, and the fewest to 12%. Between, they fill an array of
# this many entries.
_MOST_DRAWS, _FEWEST_DRAWS, _ENTRIES = 256, 32, 4_000_000


class LastingErrors:
    """Each result is draws by nodes: the pull g of the evidence on the false angles, per move."""

    def __init__(
        self,
        model: MeasurementModel,
        errors: DataErrors,
        secured: Meters,
        draws: DrawMoments,
        moves: Sequence[Floats],
        loads_mw: Floats | None,
    ) -> None:
        self._model, self._draws, self._moves = model, draws, moves
        network, meters = model.grid.network, model.observability.meters
        self._is_protected = np.isin(meters.slot, secured.slot)
        count = int(np.clip(_ENTRIES // len(meters), _FEWEST_DRAWS, _MOST_DRAWS))
        rng = np.random.default_rng(0)
        self._reactances = errors.model * rng.standard_normal((network.lines, count))
        self._gains = errors.meter * rng.standard_normal((len(meters), count))
        self._injection_mw = None
        if loads_mw is not None:
            heaviest = loads_mw[[loads_mw.sum(axis=1).argmax()]]
            self._injection_mw = injections_mw(network, heaviest)[0]

    def under(self, ratios: Floats) -> Floats:
        """−H_pᵀr_p: that of the protected meters under one move."""
        estimator, residuals = self._residuals(ratios)
        rows = estimator.equations.angle_rows(estimator.point)
        return -np.asarray(rows @ (residuals * self._is_protected).T).T

    @cached_property
    def of_meters(self) -> Floats:
        """The same, as a mean over the moves."""
        return np.asarray(sum(map(self.under, self._moves)) / len(self._moves))

    def of_devices(self, share: Floats) -> Floats:
        """The mean of (H̄ − H)ᵀr over the moves, with the `share` of each device that counts."""
        network, lines, mean = self._model.grid.network, self._draws.lines, self._draws.mean
        total = np.zeros((len(lines), self._gains.shape[1]))
        for ratios in self._moves:
            estimator, residuals = self._residuals(ratios)
            unexplained = np.asarray(estimator.mw_flow_errors[lines] @ residuals.T)
            change = mean * (mean / ratios[lines] - 1)  # H̄ − H, in a form whose mean is 0
            total += (share * change)[:, None] * unexplained
        flows = flow_matrix(network, np.ones(network.lines))[lines]
        return np.asarray(flows.T @ total).T / len(self._moves)

    def _residuals(self, ratios: Floats) -> tuple[Linearised, Floats]:
        estimator = self._model.under(ratios)
        state = dc_flow(self._model.grid.network, ratios, self._injection_mw).angle_rad
        changes = np.asarray(estimator.equations.parameter_jacobian(state) @ self._reactances)
        changes += self._gains * estimator.readings(state)[:, None]
        return estimator, estimator.solver.solve(changes.T)[1]
