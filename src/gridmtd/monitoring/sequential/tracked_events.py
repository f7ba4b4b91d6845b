"""Following one lasting cause: where it is, how large, and when it ends."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.setting_faults import are_possible, setting_causes, tie_margins
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.matched_filters import (
    PRODUCT,
    SQUARE,
    bus_filters,
    explained,
    first_setting_filter,
    scores,
)
from gridmtd.power.settings import SettingKind

_CONTENDING = 0.3  # of what the best filter explains when the event is raised, to be followed
_ENDED = 10.0  # the log-likelihood against the cause, since it was last seen, that ends it
_CONTRADICTED = 5.0  # a protected meter's own score, in an event that has been raised
_FADED = 3.0  # the score at which it ends anyway, as when the noise turns out to be wider
_CURVED = 0.01  # of what the best filter explains
_LEAST_QUIET = 3  # snapshots, likewise


@dataclass(frozen=True, eq=False)
class TrackedEvent:
    """A cause that has raised an event, and is taken out of each residual while it lasts."""

    first: int  # the snapshot at which it began
    filters: Ints  # those that could be the cause
    totals: Floats  # their evidence, up to the last snapshot in which the cause was seen
    pending: Floats | float = 0.0  # and since then
    against: float = 0.0  # the log-likelihood ratio that it has ended since then
    quiet: int = 0  # snapshots since then
    age: int = 0  # snapshots since it was raised
    change: Hypothesis | None = None  # if the cause is not the filter's own
    event: int = 0  # its number in the log
    cut_off: Floats | float = 0.0  # of each filter's size, when its meter was taken for an outlier
    before: Floats | None = None  # the mean state just before it began

    @classmethod
    def raised_by(cls, index: int, first: int, evidence: Floats) -> Self:
        """Wrong data may leave a filter much to explain, so a contender needs the score too."""
        fits, squares = explained(evidence), scores(evidence) ** 2
        is_near = (fits >= _CONTENDING * fits[index]) & (
            squares >= _CONTENDING / 2 * squares[index]
        )
        filters = np.flatnonzero(is_near)
        return cls(first, filters, evidence[:, filters])

    @property
    def best(self) -> int:
        """The place, among `filters`, of the one that explains most."""
        return int(explained(self.totals).argmax())

    @property
    def filter(self) -> int:
        return int(self.filters[self.best])

    @property
    def sizes(self) -> Floats:
        """Of each filter's cause: in rad, or in the meter's unit."""
        return np.asarray(self.totals[PRODUCT] / (self.totals[SQUARE] + 1e-300) + self.cut_off)

    @property
    def errors(self) -> Floats:
        """The standard errors of the `sizes`."""
        _, square, white, lasting = self.totals
        return np.asarray(np.sqrt(white + lasting**2) / (square + 1e-300))

    @property
    def lost(self) -> Floats:
        """What each filter explains less than the best, in chi-square."""
        fits = explained(self.totals)
        return np.asarray((fits.max() - fits) / self._inflation)

    def mean_variance(self, count: int) -> float:
        """Of the mean of its latest `count` residuals, in any one direction."""
        return self._inflation / count

    @property
    def _inflation(self) -> float:
        """Of the variance, by lasting errors."""
        _, square, white, lasting = self.totals[:, self.best]
        return max(float((white + lasting**2) / square), 1.0)

    def moved_settings(self, linear: Linearisation) -> Ints:
        """The places among `filters` of the settings that could be the cause, the likeliest first.

        There are none unless that one beats every meter. It may tie with an attack.
        """
        settings, lost = linear.options.adjustable, self.lost
        places = self.filters - first_setting_filter(linear.options)
        own = np.flatnonzero((places >= 0) & (lost < MARGIN))
        if self.change or not own.size:
            return own[:0]
        own = own[are_possible(linear, places[own], self.sizes[own], self.errors[own])]
        on_meters = lost[(places < 0) & (self.filters >= bus_filters(linear.options))]
        costs = lost[own] - tie_margins(settings)[places[own]]
        if not own.size or costs.min() >= on_meters.min(initial=np.inf):
            return own[:0]
        kinds = settings.kind[places[own]]
        order = np.argsort(costs, kind="stable")
        return np.asarray(own[order][kinds[order] == kinds[order[0]]])

    def state_before(self, fit: Fit) -> Floats | None:
        """None if the network has changed its nodes since."""
        is_alike = self.before is not None and self.before.shape == fit.state.shape
        return self.before if is_alike else None

    def contradicts_protected_meter(self, options: EstimatorOptions) -> bool:
        columns = self.filters - bus_filters(options)
        is_protected = np.isin(columns, options.protection.columns)
        return bool((abs(scores(self.totals))[is_protected] > _CONTRADICTED).any())

    def could_be_attack(self, options: EstimatorOptions) -> bool:
        """In AC an attack is not quite its signature, so a large one may lose a little more."""
        on_buses = self.lost[self.filters < bus_filters(options)]
        return bool(on_buses.min(initial=np.inf) < max(MARGIN, _CURVED * self.score**2))

    @property
    def score(self) -> float:
        return abs(float(scores(self.totals)[self.best]))

    @property
    def has_ended(self) -> bool:
        return (self.against > _ENDED and self.quiet >= _LEAST_QUIET) or self.score < _FADED

    def followed(self, evidence: Floats) -> Self:
        """After one more snapshot, by Page's cumulative sum test. `quiet` is 0 if the cause lasts.

        For a cause of size s, the snapshot's log-likelihood ratio is s·(a·r − s·a·a/2). It also
        lasts if another filter has come to explain more, as an attack's does after a fresh move.
        """
        product, square, white, lasting = evidence[:, self.filter].tolist()
        size = float((self.sizes - self.cut_off)[self.best])
        against, age = self.against, self.age + 1
        pending = self.pending + evidence[:, self.filters]
        if square > 0:
            against -= size * (product - size * square / 2) * square / (white + lasting**2)
        else:  # it cannot be seen any more
            against += 1
        totals = self.totals + pending
        if against > 0 and explained(totals).max() <= explained(self.totals).max() + MARGIN:
            return replace(self, pending=pending, against=against, quiet=self.quiet + 1, age=age)
        return replace(self, totals=totals, pending=0.0, against=0.0, quiet=0, age=age)

    def with_excess(self, fit: Fit) -> Self:
        """A faulty meter, or the bank behind one, is as far off as before it was cut down."""
        linear, cut_off = fit.linearisation, np.zeros(len(self.filters))
        options, causes = linear.options, linear.derived(setting_causes)
        for own, index in enumerate(self.filters.tolist() if fit.excess else ()):
            place = index - first_setting_filter(options)
            if place < 0:
                cut_off[own] = fit.excess.get(index - bus_filters(options), 0)
            elif options.adjustable.kind[place] == SettingKind.SHUNT:
                pattern, columns = causes.patterns[[place]], linear.topology.columns
                if pattern.nnz and (row := pattern.indices[0]) < len(columns):
                    per_unit = pattern.data[0] * linear.topology.meters.sigma_mw[row]
                    cut_off[own] = fit.excess.get(int(columns[row]), 0) / per_unit
        return replace(self, cut_off=cut_off)

    def faulty_meter(self, options: EstimatorOptions) -> int | None:
        """The meter that explains it as well as any cause, unless a protected one does too."""
        lost, columns = self.lost, self.filters - bus_filters(options)
        alike = np.flatnonzero((columns >= 0) & (columns < len(options.points)) & (lost < MARGIN))
        if not alike.size or options.protected[columns[alike]].any():
            return None
        return int(columns[alike[lost[alike].argmin()]])

    def span(self, linear: Linearisation) -> Floats:
        """Orthonormal rows that span the residuals that its cause can leave."""
        index, options = self.filter, linear.options
        if index >= first_setting_filter(options) and self.could_be_attack(options):
            on_buses = np.where(self.filters < bus_filters(options), self.lost, np.inf)
            index = int(self.filters[on_buses.argmin()])  # whose span takes in the shift's
        return linear.derived(_span, index, self.change.row if self.change else None)


def branch_span(linear: Linearisation, branch_row: int) -> Floats:
    """Orthonormal rows that span the residuals of an error in one branch's flow."""
    return linear.derived(_span, 0, branch_row)


def _span(linear: Linearisation, index: int, branch_row: int | None) -> Floats:
    """In AC an attack is not quite its signature, so the flows on its moved lines are added."""
    network, options = linear.network, linear.options
    patterns, lines = [], np.zeros(network.lines, dtype=bool)
    if branch_row is not None:
        lines = network.branch == branch_row + 1
    elif (place := index - first_setting_filter(options)) >= 0:
        patterns = [linear.derived(setting_causes).patterns[[place]]]
    elif (column := index - bus_filters(options)) >= 0:
        patterns = [linear.identifier.meters.patterns[linear.topology.columns == column]]
    else:
        node = network.node_of_row[index % len(options.grid.buses)]
        patterns = [linear.signatures.rows[linear.signatures.nodes == node]]
        is_moved = linear.equations.ratios != linear.known
        lines = network.lines_at(np.arange(network.nodes) == node) & is_moved
    patterns += [rows[lines] for rows in linear.flow_errors]
    patterns += [abs(rows[lines]) for rows in linear.flow_errors[1:]]  # the MVAr that they take
    changes = np.vstack([rows.toarray() for rows in patterns])
    return orthonormal(linear.estimator.solver.solve(changes)[1])


def orthonormal(rows: Floats) -> Floats:
    """A basis of their span by singular values, without the directions that they hardly have."""
    if not rows.any():
        return rows[:0]
    rows = rows[(sizes := np.linalg.norm(rows, axis=1)) > 1e-6]
    _, values, basis = np.linalg.svd(rows / sizes[sizes > 1e-6, None], full_matrices=False)
    return np.asarray(basis[values > 1e-3])
