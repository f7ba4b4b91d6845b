"""What a move detects at each bus, and why the other buses stay exposed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.group_shifts import GroupShifts
from gridmtd.detection.rates import DetectionCurve
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.result import Record, finite
from gridmtd.power.dc import meter_matrix, mw_per_rad
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.stealth.equations import StealthEquations

EXPOSURES = {
    "isolated": "no branch in service",
    "single_branch": "a single branch, which no device can protect",
    "no_loop": "on no loop, which no device can protect",
    "no_device": "no moved branch on a loop ends there",
    "unseen": "its ratios cancel, or no meter sees their effect",
}
_WEAKEST = 10  # buses in `weakest_buses`


@dataclass(frozen=True, eq=False)
class Scoring:
    """What an assessment assumed, and the raw figures behind its detection rates."""

    model: MeasurementModel  # without any errors in the data
    alarm: AlarmRule
    known: Move
    secured: Meters | None
    curve: DetectionCurve
    strength: Floats  # for each node, the norm of the residual of an attack there, in σ
    rates: Floats  # the chance that such an attack raises an alarm
    smallest_rad: Floats  # the least bias that is caught 95% of the time
    exposure: tuple[str, ...]  # a key of EXPOSURES, or '' for a protected node
    shifts: GroupShifts

    @property
    def meters(self) -> Meters:
        return self.model.observability.meters

    @property
    def protected(self) -> Flags:
        return np.array([not why for why in self.exposure])

    @cached_property
    def sealed(self) -> Flags:
        """The nodes that cannot be attacked alone, since all that would change is secured."""
        network, meters = self.model.grid.network, self.meters
        if not self.secured:
            return np.zeros(network.nodes, dtype=bool)
        alterable = meters.subset(~np.isin(meters.slot, self.secured.slot))
        return ~network.ends(np.asarray(abs(meter_matrix(alterable)).sum(axis=0)) > 0)

    def exposed_by_reason(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {reason: [] for reason in EXPOSURES}
        for bus, why in zip(self.model.grid.network.bus_id.tolist(), self.exposure, strict=True):
            if why:
                found[why].append(bus)
        return {reason: sorted(buses) for reason, buses in found.items() if buses}

    @cached_property
    def detectability(self) -> list[Record]:
        """For each bus, the least bias caught 95% of the time, and its largest false flow."""
        network = self.model.grid.network
        stiffest = np.full(network.nodes, 1e-300)
        slopes = abs(mw_per_rad(network, self.known.line_ratios(self.model.grid)))
        for end in (network.from_index, network.to_index):
            np.maximum.at(stiffest, end, slopes)
        smallest_rad = np.where(self.sealed, np.inf, self.smallest_rad)
        columns = (self.rates, np.degrees(smallest_rad), smallest_rad * stiffest)
        names = dict(
            zip(self.model.grid.buses.id.tolist(), self.model.grid.buses.name, strict=False)
        )
        return [
            {
                "bus": bus,
                **({"name": names[bus]} if names else {}),
                "protected": not why,
                "exposure": why or None,
                "detection_rate": rate,
                "min_bias_deg": finite(degrees),
                "min_false_flow_mw": finite(mw),
                "group_size": size or None,
                "group_meters": meters if size else None,
            }
            for bus, why, rate, degrees, mw, size, meters in zip(
                network.bus_id.tolist(),
                self.exposure,
                *(c.tolist() for c in (*columns, *self.shifts.at_nodes)),
                strict=True,
            )
        ]

    def weakest_buses(self) -> list[Record]:
        """The protected buses that need the largest bias to raise an alarm."""
        order = np.argsort(self.strength, kind="stable").tolist()
        weakest = [node for node in order if not (self.exposure[node] or self.sealed[node])]
        return [self.detectability[node] for node in weakest[:_WEAKEST]]


def exposure_of(stealth: StealthEquations) -> tuple[str, ...]:
    """For each node, the first of `EXPOSURES` that applies, or '' if it is protected."""
    network, on_loop = stealth.network, ~stealth.network.bridges
    tests = [
        stealth.protected,
        network.degree == 0,
        network.degree == 1,
        ~network.ends(on_loop),
        ~network.ends(on_loop & stealth.moved),
        np.ones(network.nodes, dtype=bool),
    ]
    names = ["", *EXPOSURES]
    return tuple(names[index] for index in np.argmax(tests, axis=0).tolist())
