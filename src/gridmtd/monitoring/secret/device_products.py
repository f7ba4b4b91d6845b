"""What a snapshot says of each device that moves: the flow through it that nothing explains.

Let false data add Δ to the angle across a device's line. If its ratio is δ off the mean, the false
readings are short by δ·Δ·g, where g = ∂²h/∂λ∂θ. So the product u = −g·r with the residual has the
mean δ·Δ·S, with S = ‖Rg‖², and noise gives it the variance S. No fault in the grid knows δ.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from gridmtd.algebra.missing_rows import solve_without
from gridmtd.arrays import Floats, Ints
from gridmtd.model.data_errors import DataErrors
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.estimation.mean_move import at_mean_move
from gridmtd.power.dc import incidence

OFFSET, PRODUCT, DROP = range(3)  # the rows of a reading: δ, u, and the estimated angle across
_RATIO_STEP = 1e-4  # for the derivative by a device's ratio
_SWAYED = 1.0  # of a product's variance, which another device's false flow may add
_UNSEEN = 1e-8  # of a pattern's square; a residual that is smaller is rounding


@dataclass(frozen=True, eq=False)
class DeviceReading:
    """The mean over `count` snapshots under one move, of which the first has the number `first`."""

    move: int
    first: int
    count: int
    values: Floats  # rows by devices

    def merged(self, later: Self) -> Self:
        count = self.count + later.count
        values = self.values + (later.values - self.values) * later.count / count
        return type(self)(self.move, self.first, count, values)


class DeviceProducts:
    """On the linearisation at the mean move. Devices are in the order of the options' `draws`.

    `incidence` is devices by the nodes of the file's network, and `variance` is S.
    """

    def __init__(self, reference: Linearisation) -> None:
        options, network, equations = reference.options, reference.network, reference.equations
        on_file, self._mean = options.grid.network, options.draws.mean
        self._spread = options.draws.variance
        self.branches: Ints = on_file.branch[options.draws.lines]
        self.incidence = sparse.csc_array(incidence(on_file)[options.draws.lines])
        self._live = np.isin(self.branches, network.branch)
        self._lines = lines = np.searchsorted(network.branch, self.branches[self._live])

        pattern, self._solver = equations.pattern, reference.estimator.solver
        self._stepped = equations.ratios[:, None] + np.array([-_RATIO_STEP, _RATIO_STEP])
        below, above = (
            equations.under(ratios).derivatives(reference.point) for ratios in self._stepped.T
        )
        by_angle = (above - below)[: network.lines * pattern.outputs].reshape(network.lines, -1)
        places = (
            np.flatnonzero(self._live).repeat(pattern.outputs),
            (lines[:, None] + network.lines * np.arange(pattern.outputs)).ravel(),
        )
        shape = len(self.branches), pattern.outputs * network.lines
        on_outputs = sparse.csr_array((by_angle[lines].ravel() / (2 * _RATIO_STEP), places), shape)
        self._patterns = sparse.csr_array(on_outputs @ pattern.transposes[1])
        variance = self._solver.residual_norms(self._patterns) ** 2
        self.variance: Floats = variance * (
            variance > _UNSEEN * self._patterns.power(2).sum(axis=1)
        )
        self.usual_drops = self._by_device(network.drops(reference.point))
        self.mw_per_rad = (
            network.base_mva * on_file.susceptance_pu[options.draws.lines] * self._mean
        )

    def reading(self, number: int, fit: Fit) -> DeviceReading:
        """g is taken at the snapshot's own flows. Most of it is no residual, so that matters."""
        linear, weights = fit.linearisation, fit.projected
        below, above = linear.equations.angle_gradients(linear.point, weights, self._stepped).T
        values = [
            (self._by_device(linear.equations.ratios) - self._mean) * (self.variance > 0),
            self._by_device(below - above) / (2 * _RATIO_STEP),
            self._by_device(linear.network.drops(fit.state)),
        ]
        return DeviceReading(linear.configuration.move_number, number, 1, np.array(values))

    def at_node(self, node: int) -> tuple[Ints, Floats]:
        """The devices that show at a node, and what 1 rad there adds to the angle across each."""
        own = slice(*self.incidence.indptr[node : node + 2])
        devices, signs = self.incidence.indices[own].astype(np.int64), self.incidence.data[own]
        shows = self.variance[devices] > 0
        return devices[shows], signs[shows]

    def covariance(self, devices: Ints) -> Floats:
        """Of some devices' products. Devices in series have the same residual."""
        residuals = self._solver.solve(self._patterns[devices].toarray())[1]
        return residuals @ residuals.T

    def swayed_by(self, node: int, bias_rad: float) -> Ints:
        """The devices that an attack on a node drowns: its own, and some in their loops."""
        devices, _ = self.at_node(node)
        residuals = self._solver.solve(self._patterns[devices].toarray())[1]
        squares = np.asarray(self._patterns @ residuals.T) ** 2 @ self._spread[devices]
        is_swayed = bias_rad**2 * squares > _SWAYED * np.where(self.variance, self.variance, np.inf)
        return np.union1d(devices, np.flatnonzero(is_swayed))

    def _by_device(self, by_line: Floats) -> Floats:
        spread = np.zeros(len(self._live))
        spread[self._live] = by_line[self._lines]
        return spread


def device_products(fitter: Fitter, fit: Fit) -> DeviceProducts:
    """On a snapshot's network."""
    return at_mean_move(_on_exact_data(fitter), fit).derived(DeviceProducts)


def device_reading(fitter: Fitter, fit: Fit, number: int) -> DeviceReading:
    """An estimate that allows for errors in the branch data puts most of a false flow down to them.

    So the snapshot is fitted without those, by one step of Gauss-Newton.
    """
    if (exact := _on_exact_data(fitter)) is not fitter:
        linear = Linearisation(
            exact.options, exact.model, fit.linearisation.configuration, fit.state
        )
        misfit = linear.equations.misfit(fit.readings, linear.equations.readings(fit.state))[None]
        residual = solve_without(linear.estimator.solver, np.isnan(misfit), misfit)[1][0]
        fit = replace(fit, linearisation=linear, residual=residual)
    return device_products(fitter, fit).reading(number, fit)


def _on_exact_data(fitter: Fitter) -> Fitter:
    def build() -> Fitter:
        return Fitter(replace(fitter.options, errors=DataErrors()))

    return fitter.model.cache.get(_on_exact_data, build) if fitter.options.errors else fitter
