"""A watcher who reads P, Q and V, on PYPOWER's equations and in dense algebra alone."""

import warnings

import numpy as np
from field import Field
from scipy import stats

with warnings.catch_warnings(action="ignore"):
    from pypower.api import dSbr_dV, dSbus_dV

LEVEL, AT_THAT_LEVEL = 0.85, 0.25  # a point on `Field`'s daily curve, and its time
BIASES = np.linspace(-0.0875, 0.0875, 8)


class DenseWatcher:
    """At the case's own load, with the meters in `names` or else all. `held` cannot be altered."""

    def __init__(self, case, branches, names=None, held=()):
        self.field, self.branches = (field := Field(case)), list(branches)
        field.case["bus"][:, 2:4] /= LEVEL
        field.case["gen"][:, 1] /= LEVEL
        self.used = np.isin(field.names, names or field.names)
        self.writable = ~np.isin(field.names, held)[self.used]
        self.buses, self.sigma = len(field.place), field.sigma[self.used]

    def admittances(self, changes):
        return self.field.admittances(dict(zip(self.branches, 1 / (1 + changes), strict=True)))

    def h(self, voltages, admittances):
        return self.field.exact(voltages, admittances)[:, self.used] / self.sigma

    def jacobian(self, voltage, admittances):
        """By each angle but the first, and then by each magnitude."""
        with warnings.catch_warnings(action="ignore"):
            by_size, by_angle = dSbus_dV(admittances[0], voltage)
            flows = dSbr_dV(self.field.case["branch"], *admittances[1:], voltage)[:4]
        pairs = [(by_angle, by_size), flows[:2], flows[2:]]
        power = np.block([[each.toarray() for each in pair] for pair in pairs])
        power *= self.field.grid.base_mva
        whole = np.vstack([power.real, power.imag, np.eye(2 * self.buses)[self.buses :]])
        return whole[self.used, 1:] / self.sigma[:, None]

    def fitted(self, seen, start, mean, covariance):
        """The likeliest Δx/x under a normal prior, by Gauss-Newton in it and every state."""
        changes, voltages = mean.copy(), np.tile(start, (len(seen), 1))
        for _ in range(4 if len(seen) else 0):
            model = self.admittances(changes)
            fit = self.h(voltages, model)
            stepped = [self.admittances(changes + 1e-6 * each) for each in np.eye(len(mean))]
            slopes = np.dstack([(self.h(voltages, each) - fit) / 1e-6 for each in stepped])
            matrix = np.linalg.inv(covariance)
            vector, absorbed = matrix @ (mean - changes), []
            for voltage, slope, misfit in zip(voltages, slopes, seen - fit, strict=True):
                jacobian, both = self.jacobian(voltage, model), np.c_[slope, misfit]
                absorbed.append(np.linalg.solve(jacobian.T @ jacobian, jacobian.T @ both))
                products = slope.T @ (both - jacobian @ absorbed[-1])
                matrix, vector = matrix + products[:, :-1], vector + products[:, -1]
            step = np.linalg.solve(matrix, vector)
            turn, size = np.split(np.array(absorbed) @ np.r_[-step, 1], [self.buses - 1], axis=1)
            angle = np.angle(voltages) + np.pad(turn, ((0, 0), (1, 0)))
            changes, voltages = changes + step, (abs(voltages) + size) * np.exp(1j * angle)
        return changes

    def caught(self, voltage, true, guess):
        """The chi-square rate over all buses and biases, for h(x + c) − h(x) on the guess."""
        models = self.admittances(true), self.admittances(guess)
        shifted = voltage * np.exp(1j * np.kron(BIASES[:, None], np.eye(self.buses)))
        real, false = (self.h(shifted, each) - self.h(voltage[None], each) for each in models)
        span = np.linalg.qr(self.jacobian(voltage, models[0]))[0]
        left = false * self.writable - real
        squares = (left**2).sum(axis=1) - ((left @ span) ** 2).sum(axis=1)
        degrees = len(span) - span.shape[1]
        return stats.ncx2.sf(stats.chi2.isf(0.05, degrees), degrees, abs(squares) + 1e-9).mean()

    def rate(self, moves, tried, watch, rng, correlated=False):
        """Over the first `tried` moves. All of them give the attacker's prior."""
        changes = 1 / np.array([[move[b] for b in self.branches] for move in moves]) - 1
        covariance = np.cov(changes.T) if correlated else np.diag(changes.var(axis=0))
        rates = []
        for move, true in zip(moves[:tried], changes, strict=False):
            voltages = self.field.voltages(rng, [AT_THAT_LEVEL] * (watch + 1), move)
            seen = self.h(voltages, self.admittances(true))[1:]
            seen += rng.standard_normal(seen.shape)
            guess = self.fitted(seen, voltages[0], changes.mean(axis=0), covariance)
            guess = guess.clip(changes.min(axis=0), changes.max(axis=0))
            rates.append(self.caught(voltages[0], true, guess))
        return float(np.mean(rates))
