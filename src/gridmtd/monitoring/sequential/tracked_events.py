"""Following one lasting cause: where it is, how large, and when it ends."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.errors import listed
from gridmtd.model.result import Record
from gridmtd.model.units import error_text
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.alternatives import (
    SETTLED,
    Alternative,
    stickings,
    switchings,
    unsettled,
)
from gridmtd.monitoring.faults.diagnosis import lost_meters
from gridmtd.monitoring.faults.identification import MARGIN
from gridmtd.monitoring.faults.suspect_records import change_text, meter_record
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Event, Observation
from gridmtd.monitoring.sequential.evidence import (
    PRODUCT,
    SQUARE,
    Channels,
    bus_channels,
    fits,
    scores,
)

_CONTENDING = 0.3  # of the best channel's fit when the event is raised, to be followed at all
_ALIKE, _ALIKE_SHARE = 9.0, 0.03  # in chi-square, and of the best fit, that a suspect may lose
_ENDED = 10.0  # the log-likelihood against the cause, since it was last seen, that ends it
_LEAST_QUIET = 3  # snapshots, likewise
_EARLIER, _SUPPORT = 3, 0.1  # so many snapshots before the onset must show this share of a device
_STRUCTURAL_FIT = 0.75  # of the channel's fit, which a switched line or a stuck device must reach


class Track:
    """`channels` are those that could be the cause, and `totals` their evidence so far."""

    event: Event

    def __init__(
        self, options: EstimatorOptions, evidence: Floats, channel: int, first: int
    ) -> None:
        self._options, self.first = options, first
        explained = fits(evidence)
        self.channels: Ints = np.flatnonzero(explained >= _CONTENDING * explained[channel])
        self.totals = evidence[:, self.channels]
        self._pending, self._against, self._quiet = np.zeros(self.totals.shape), 0.0, 0
        self.change: Alternative | None = None  # if the cause is not the channel's own
        self.age = 0

    @property
    def channel(self) -> int:
        return int(self.channels[self._best])

    @property
    def _best(self) -> int:
        return int(fits(self.totals).argmax())

    @property
    def size(self) -> float:
        """In rad, or in the meter's unit."""
        return float(self.totals[PRODUCT, self._best] / self.totals[SQUARE, self._best])

    @property
    def ended(self) -> bool:
        return self._against > _ENDED and self._quiet >= _LEAST_QUIET

    def follow(self, evidence: Floats) -> bool:
        """Take a snapshot's evidence, and say whether the cause lasts (Page's test)."""
        self.age += 1
        product, square, fresh, lasting = evidence[:, self.channel]
        if square > 0:
            odds = self.size * (product - self.size * square / 2)
            self._against -= odds * square / (fresh + lasting**2)
        self._pending += evidence[:, self.channels]
        if self._against > 0 or not square > 0:
            self._quiet += 1
            self._against += not square > 0  # it cannot be seen any more
            return False
        self.totals += self._pending
        self._pending[:], self._against, self._quiet = 0, 0.0, 0
        return True

    def patterns(self, linear: Linearisation) -> list[Floats]:
        """What the cause can add to the readings. An attack's is not quite its signature in AC."""
        network, channel = linear.network, self.channel
        if self.change:
            lines = np.flatnonzero(network.branch == self.change.row + 1)
            return [rows[lines].toarray() for rows in linear.flow_errors]
        if (column := channel - bus_channels(self._options)) >= 0:
            return [
                linear.identifier.meters.atoms[
                    np.flatnonzero(linear.topology.columns == column)
                ].toarray()
            ]
        node = network.node_of_row[channel % len(self._options.grid.buses)]
        own = [linear.signatures.rows[np.flatnonzero(linear.signatures.nodes == node)].toarray()]
        known = linear.known
        lines = network.lines_at(np.arange(network.nodes) == node) & (
            linear.equations.ratios != known
        )
        return own + [rows[np.flatnonzero(lines)].toarray() for rows in linear.flow_errors]

    def observation(self, linear: Linearisation) -> Observation:
        options, best = self._options, self._best
        explained, sizes = fits(self.totals), self.totals[PRODUCT] / (self.totals[SQUARE] + 1e-300)
        score = abs(float(scores(self.totals)[best]))
        lost = (explained[best] - explained) / self._inflation
        order = np.argsort(lost.round(6), kind="stable")
        order = order[lost[order] <= max(_ALIKE, _ALIKE_SHARE * score**2)]
        column = self.channels - bus_channels(options)
        on_buses, on_meters = order[column[order] < 0], order[column[order] >= 0]
        biases = self._with_twins(linear, on_buses, sizes)
        if self.change:
            change, mimic = self.change, list(biases) if self.change.cause == "device" else []
            text = change_text(options, change)
            return Observation(
                change.cause, text, mimic, [], [change.row + 1], mw=change.mw, score=score
            )

        as_attack, as_fault = (
            lost[some].min(initial=np.inf) < MARGIN for some in (on_buses, on_meters)
        )
        meters = [meter_record(options, column[i], float(sizes[i])) for i in on_meters] * bool(
            as_fault
        )
        if not (as_attack and biases):
            return meter_observation(meters, score)
        bus, bias = next(iter(biases.items()))
        text = f"false readings shift bus {options.grid.bus_label(bus)} by {bias:+.3g} rad"
        if len(biases) > 1:
            text += f", or else bus {listed(list(biases)[1:], 4)}"
        if meters:
            text += f"; or {meters[0]['meter']} is faulty"
        cause, mw = "ambiguous" if meters else "attack", abs(bias) * _stiffest(linear, bus)
        return Observation(cause, text, list(biases), meters, [], bias, mw, score)

    def _with_twins(self, linear: Linearisation, places: Ints, sizes: Floats) -> dict[int, float]:
        """Each suspect bus and its bias, with the look-alikes that share its channel."""
        signatures, network, ids = (
            linear.signatures,
            linear.network,
            self._options.grid.buses.id,
        )
        biases: dict[int, float] = {}
        for place in places.tolist():
            row = self.channels[place] % len(ids)
            biases.setdefault(int(ids[row]), float(sizes[place]))
            if isinstance(signatures, DcSignatures) and (node := network.node_of_row[row]) >= 0:
                for twin in signatures.look_alikes(node, sizes, 0).tolist():
                    biases.setdefault(int(network.bus_id[twin]), 0.0)
        return biases

    @property
    def _inflation(self) -> float:
        """How many times the lasting errors widen the variance of the best channel's sum."""
        _, square, fresh, lasting = self.totals[:, self._best]
        return max(float((fresh + lasting**2) / square), 1.0)

    def _explained(self, snapshots: list[Fit]) -> float:
        each = [
            f.linearisation.derived(Channels).evidence(f.projected)[:, self.channel]
            for f in snapshots
        ]
        return float(fits(np.sum(each, axis=0)))

    def judge(
        self, fitter: Fitter, recent: Sequence[tuple[int, Fit]], stuck: Mapping[int, float]
    ) -> None:
        """See whether a switched line or a stuck device fits the `recent` snapshots as well.

        They are all in one configuration. A device is stuck from the start of its move, so it must
        fit them all, while an attack may begin at any time.
        """
        since = [fit for number, fit in recent if number >= self.first]
        earlier = [fit for number, fit in recent if number < self.first]
        if not since:
            return
        latest = since[-1]
        alike = [
            fit
            for fit in since
            if fit.linearisation.configuration.missing == latest.linearisation.configuration.missing
        ]
        mean = np.mean([fit.projected for fit in alike], axis=0)
        values = np.array([fit.values for fit in since])
        counts = np.maximum((~np.isnan(values)).sum(axis=0), 1)
        values = np.where(np.isnan(values).all(axis=0), np.nan, np.nansum(values, axis=0) / counts)
        hypotheses = [
            *switchings(latest, values, mean, len(since)),
            *stickings(latest, mean, stuck.items(), len(since)),
        ]
        explained = self._explained(since)
        best = _STRUCTURAL_FIT * explained
        most, self.change = SETTLED + bool(self.change), None  # a second look needs more to undo it
        for hypothesis in hypotheses:
            after = _refitted(fitter, hypothesis, since)
            before = _refitted(fitter, hypothesis, earlier) if hypothesis.cause == "device" else []
            if after is None or before is None:
                continue
            if self._explained(after) > (1 - _STRUCTURAL_FIT) * explained:  # it mends another fault
                continue
            gain = _gain(since, after)
            if len(before) >= _EARLIER and _gain(earlier, before) < _SUPPORT * gain * len(
                before
            ) / len(after):
                continue
            if (
                gain > best
                and max(unsettled(some, hypothesis.row) for some in (before, after)) < most
            ):
                best, self.change = gain, hypothesis


def meter_observation(meters: list[Record], score: float | None = None) -> Observation:
    first = meters[0]
    text = f"{first['meter']} is off by {error_text(first)}"
    mw = None if first["error_mw"] is None else abs(first["error_mw"])
    return Observation("meter", text, suspect_meters=meters, mw=mw, score=score)


def _gain(snapshots: list[Fit], others: list[Fit]) -> float:
    """How far the snapshots' statistics fall, in all, in another configuration."""
    pairs = zip(snapshots, others, strict=True)
    return float(
        sum(a.residual @ a.residual - b.residual @ b.residual - lost_meters(a, b) for a, b in pairs)
    )


def _refitted(fitter: Fitter, hypothesis: Alternative, snapshots: list[Fit]) -> list[Fit] | None:
    """The snapshots in another configuration; None unless all of them can be estimated there."""
    fits = fitter.fit_each(hypothesis.configuration, np.array([fit.values for fit in snapshots]))
    return [fit for fit in fits if fit] if all(fits) else None


def _stiffest(linear: Linearisation, bus: int) -> float:
    """The largest false flow, in MW, that 1 rad at a bus makes on one of its lines."""
    network = linear.network
    lines = network.lines_at(network.bus_id == bus)
    return float(network.base_mva * abs(network.susceptance_pu[lines]).max(initial=0))
