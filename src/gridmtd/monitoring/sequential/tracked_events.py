"""Following one lasting cause: where it is, how large, and when it ends."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.errors import listed
from gridmtd.model.result import Record
from gridmtd.model.units import error_text, meter_label
from gridmtd.monitoring.estimation.linearisation import Linearisation
from gridmtd.monitoring.faults.hypotheses import Hypothesis
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.suspect_records import change_text, dispute_text, meter_record
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Observation
from gridmtd.monitoring.sequential.matched_filters import (
    PRODUCT,
    SQUARE,
    bus_filters,
    explained,
    scores,
)

_CONTENDING = 0.3  # of what the best filter explains when the event is raised, to be followed
_ALIKE, _ALIKE_SHARE = 9.0, 0.03  # in chi-square, and of the best fit, that a suspect may lose
_ENDED = 10.0  # the log-likelihood against the cause, since it was last seen, that ends it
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

    @classmethod
    def raised_by(cls, index: int, first: int, evidence: Floats) -> Self:
        fits = explained(evidence)
        filters = np.flatnonzero(fits >= _CONTENDING * fits[index])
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
        return np.asarray(self.totals[PRODUCT] / (self.totals[SQUARE] + 1e-300))

    @property
    def has_ended(self) -> bool:
        return self.against > _ENDED and self.quiet >= _LEAST_QUIET

    def followed(self, evidence: Floats) -> Self:
        """After one more snapshot, by Page's cumulative sum test. `quiet` is 0 if the cause lasts.

        For a cause of size s, the snapshot's log-likelihood ratio is s·(a·r − s·a·a/2).
        """
        product, square, white, lasting = evidence[:, self.filter].tolist()
        size, against, age = float(self.sizes[self.best]), self.against, self.age + 1
        pending = self.pending + evidence[:, self.filters]
        if square > 0:
            against -= size * (product - size * square / 2) * square / (white + lasting**2)
        else:  # it cannot be seen any more
            against += 1
        if against > 0:
            return replace(self, pending=pending, against=against, quiet=self.quiet + 1, age=age)
        totals = self.totals + pending
        return replace(self, totals=totals, pending=0.0, against=0.0, quiet=0, age=age)

    def faulty_meter(self, options: EstimatorOptions) -> int | None:
        """The meter that explains it as well as any cause, unless a protected one does too."""
        fits, columns = explained(self.totals), self.filters - bus_filters(options)
        _, square, white, lasting = self.totals[:, self.best]
        margin = MARGIN * max((white + lasting**2) / square, 1)
        alike = np.flatnonzero((columns >= 0) & (fits > fits.max() - margin))
        if not alike.size or options.protected[columns[alike]].any():
            return None
        return int(columns[alike[fits[alike].argmax()]])

    def span(self, linear: Linearisation) -> Floats:
        """Orthonormal rows that span the residuals that its cause can leave."""
        return linear.derived(_span, self.filter, self.change.row if self.change else None)


def branch_span(linear: Linearisation, branch_row: int) -> Floats:
    """Orthonormal rows that span the residuals of an error in one branch's flow."""
    return linear.derived(_span, 0, branch_row)


def _span(linear: Linearisation, index: int, branch_row: int | None) -> Floats:
    """In AC an attack is not quite its signature, so the flows on its moved lines are added."""
    network, options = linear.network, linear.options
    patterns, lines = [], np.zeros(network.lines, dtype=bool)
    if branch_row is not None:
        lines = network.branch == branch_row + 1
    elif (column := index - bus_filters(options)) >= 0:
        patterns = [linear.identifier.meters.patterns[linear.topology.columns == column]]
    else:
        node = network.node_of_row[index % len(options.grid.buses)]
        patterns = [linear.signatures.rows[linear.signatures.nodes == node]]
        is_moved = linear.equations.ratios != linear.known
        lines = network.lines_at(np.arange(network.nodes) == node) & is_moved
    patterns += [rows[lines] for rows in linear.flow_errors]
    changes = np.vstack([rows.toarray() for rows in patterns])
    return orthonormal(linear.estimator.solver.solve(changes)[1])


def orthonormal(rows: Floats) -> Floats:
    """A basis of their span by singular values, without the directions that they hardly have."""
    if not rows.any():
        return rows[:0]
    rows = rows[(sizes := np.linalg.norm(rows, axis=1)) > 1e-6]
    _, values, basis = np.linalg.svd(rows / sizes[sizes > 1e-6, None], full_matrices=False)
    return np.asarray(basis[values > 1e-3])


def observation(track: TrackedEvent, linear: Linearisation) -> Observation:
    """The likeliest cause in words, with the others that explain nearly as much."""
    options, best, fits = linear.options, track.best, explained(track.totals)
    score = abs(float(scores(track.totals)[best]))
    _, square, white, lasting = track.totals[:, best]
    inflation = max(float((white + lasting**2) / square), 1.0)  # of the variance, by lasting errors
    lost = (fits[best] - fits) / inflation
    order = np.argsort(lost.round(6), kind="stable")
    order = order[lost[order] <= max(_ALIKE, _ALIKE_SHARE * score**2)]
    column, sizes = track.filters - bus_filters(options), track.sizes
    on_buses, on_meters = order[column[order] < 0], order[column[order] >= 0]
    biases = _suspect_buses(linear, track.filters[on_buses], sizes[on_buses])
    if change := track.change:
        text, buses = change_text(options, change), list(biases) if change.cause == "device" else []
        return Observation(change.cause, text, buses, [], [change.row + 1], None, change.mw, score)

    as_attack, as_fault = (
        lost[some].min(initial=np.inf) < MARGIN for some in (on_buses, on_meters)
    )
    meters = [meter_record(options, column[i], float(sizes[i])) for i in on_meters if as_fault]
    if disputed := _disputed(options, column[on_meters], lost[on_meters], sizes[on_meters]):
        meters = disputed
    if not (as_attack and biases):
        return meter_observation(meters, score)
    bus, bias = next(iter(biases.items()))
    text = f"false readings shift bus {options.grid.bus_label(bus)} by {bias:+.3g} rad"
    if len(biases) > 1:
        text += f", or else bus {listed(list(biases)[1:], 4)}"
    if meters:
        text += (
            f"; {dispute_text(meters)}" if disputed else f"; or {meter_label(meters[0])} is faulty"
        )
    cause = "ambiguous" if meters and not disputed else "attack"
    mw = abs(bias) * _largest_mw_per_rad(linear, bus)
    return Observation(cause, text, list(biases), meters, [], bias, mw, score)


def _disputed(
    options: EstimatorOptions, columns: Ints, lost: Floats, sizes: Floats
) -> list[Record]:
    """The protected meters, among some, that explain about as much as the best cause."""
    places = np.flatnonzero(options.protected[columns] & (lost < MARGIN))
    return [meter_record(options, columns[place], float(sizes[place])) for place in places]


def meter_observation(meters: list[Record], score: float | None = None) -> Observation:
    """A faulty meter; or an attack, if the likeliest of them is protected."""
    first = meters[0]
    text = f"{meter_label(first)} is off by {error_text(first)}"
    mw = None if first["error_mw"] is None else abs(first["error_mw"])
    if first.get("protected"):
        return Observation(
            "attack", dispute_text(meters), suspect_meters=meters, mw=mw, score=score
        )
    return Observation("meter", text, suspect_meters=meters, mw=mw, score=score)


def _suspect_buses(linear: Linearisation, filters: Ints, sizes: Floats) -> dict[int, float]:
    """The bus of each filter and its bias, with the buses whose attacks look just the same."""
    signatures, network, ids = linear.signatures, linear.network, linear.options.grid.buses.id
    biases: dict[int, float] = {}
    for row, size in zip((filters % len(ids)).tolist(), sizes.tolist(), strict=True):
        biases.setdefault(int(ids[row]), size)
        if isinstance(signatures, DcSignatures) and (node := network.node_of_row[row]) >= 0:
            for twin in signatures.look_alikes(node, sizes, 0).tolist():
                biases.setdefault(int(network.bus_id[twin]), 0.0)
    return biases


def _largest_mw_per_rad(linear: Linearisation, bus: int) -> float:
    """The largest false flow that 1 rad at a bus makes on one of its lines."""
    network = linear.network
    lines = network.lines_at(network.bus_id == bus)
    return float(network.base_mva * abs(network.susceptance_pu[lines]).max(initial=0))
