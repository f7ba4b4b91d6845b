"""What a move achieves."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gridmtd.arrays import Flags, Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.rates import DetectionCurve
from gridmtd.detection.signatures import Signatures
from gridmtd.model.candidate import Candidate
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters, meter_name
from gridmtd.model.move import Move
from gridmtd.model.result import FORMAT_VERSION, Records, Result, finite, percent_change
from gridmtd.power.dc import dc_flow, mw_per_rad
from gridmtd.power.observability import Observability
from gridmtd.progress import announce
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.principal_angles import weakest_angle

EXPOSURES = {
    "isolated": "no branch in service",
    "single_branch": "a single branch, which no device can protect",
    "no_loop": "on no loop, which no device can protect",
    "no_device": "no moved branch on a loop ends there",
    "unseen": "its ratios cancel, or no meter sees their effect",
}
_WEAKEST = 10


@dataclass(frozen=True, eq=False)
class Scoring:
    """What an assessment assumed, and the raw figures behind its detection rates."""

    meters: Meters
    alarm: AlarmRule
    known: Move
    secured: Meters | None
    curve: DetectionCurve
    strength: Floats  # for each node
    rates: Floats
    smallest_rad: Floats
    exposure: tuple[str, ...]  # a key of EXPOSURES, or '' for a protected node

    @property
    def protected(self) -> Flags:
        return np.array([not why for why in self.exposure])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment(Result):
    """What a move achieves on a grid. The JSON keys are attributes too; see docs/commands.md."""

    grid: Grid
    move: Move
    limits: tuple[Candidate, ...] = ()
    scoring: Scoring
    stealthy_dimension: int
    security_factor: int
    covered_buses: int
    shiftable_groups: tuple[tuple[int, ...], ...]
    weakest_angle_rad: float | None
    closing_meters: tuple[str, ...] | None
    cost_before: float | None = None
    cost_after: float | None = None
    outages: tuple[dict[str, Any], ...] | None = None
    ac: dict[str, Any] | None = None
    notices: tuple[str, ...]

    format_version: ClassVar[int] = FORMAT_VERSION

    @property
    def case(self) -> str:
        return self.grid.name

    @property
    def detector(self) -> str:
        return self.scoring.alarm.detector

    @property
    def alpha(self) -> float:
        return self.scoring.alarm.alpha

    @property
    def states(self) -> int:
        return self.grid.network.states

    @property
    def complete(self) -> bool:
        return self.stealthy_dimension == 0

    @cached_property
    def exposed_by_reason(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {reason: [] for reason in EXPOSURES}
        for bus, why in zip(self.grid.network.bus_id.tolist(), self.scoring.exposure, strict=True):
            if why:
                found[why].append(bus)
        return {reason: sorted(buses) for reason, buses in found.items() if buses}

    @property
    def exposed_buses(self) -> list[int]:
        return sorted(bus for buses in self.exposed_by_reason.values() for bus in buses)

    @property
    def protected_buses(self) -> int:
        return self.scoring.exposure.count("")

    @property
    def detection_rate(self) -> float:
        return float(self.scoring.rates.mean())

    @property
    def detection_rate_kind(self) -> str:
        return "exact" if self.scoring.alarm.rate_is_exact else "lower bound"

    @property
    def cost_change_percent(self) -> float | None:
        return percent_change(self.cost_before, self.cost_after)

    @cached_property
    def devices(self) -> list[dict[str, Any]]:
        """A record for each device, with its limits where they are known."""
        return self.move.records(self.grid, self.limits)

    @cached_property
    def detectability(self) -> list[dict[str, Any]]:
        """For each bus, the least bias caught 95% of the time, and its largest false flow."""
        network, scoring = self.grid.network, self.scoring
        stiffest = np.full(network.nodes, 1e-300)
        slopes = abs(mw_per_rad(network, scoring.known.line_ratios(self.grid)))
        for end in (network.from_index, network.to_index):
            np.maximum.at(stiffest, end, slopes)
        columns = (scoring.rates, np.degrees(scoring.smallest_rad), scoring.smallest_rad * stiffest)
        names = dict(zip(self.grid.buses.id.tolist(), self.grid.buses.name, strict=False))
        return [
            {
                "bus": bus,
                **({"name": names[bus]} if names else {}),
                "protected": not why,
                "exposure": why or None,
                "detection_rate": rate,
                "min_bias_deg": finite(degrees),
                "min_false_flow_mw": finite(mw),
            }
            for bus, why, rate, degrees, mw in zip(
                network.bus_id.tolist(),
                scoring.exposure,
                *(c.tolist() for c in columns),
                strict=True,
            )
        ]

    @property
    def weakest_buses(self) -> list[dict[str, Any]]:
        """The protected buses that need the largest bias to raise an alarm."""
        order = np.argsort(self.scoring.strength, kind="stable").tolist()
        weakest = [node for node in order if not self.scoring.exposure[node]][:_WEAKEST]
        return [self.detectability[node] for node in weakest]

    @cached_property
    def flows(self) -> list[dict[str, Any]]:
        """The DC power flow at the case's own dispatch, before the move and after it."""
        network = self.grid.network
        moves = (np.ones(network.lines), self.move.line_ratios(self.grid))
        before, after = (dc_flow(network, ratios).flow_mw.tolist() for ratios in moves)
        return [
            self.grid.branch_record(branch) | {"before_mw": one, "after_mw": other}
            for branch, one, other in zip(network.branch.tolist(), before, after, strict=True)
        ]

    def _figures(self) -> dict[str, Any]:
        return self._values(
            "format_version case states stealthy_dimension security_factor complete covered_buses "
            "protected_buses detection_rate detection_rate_kind weakest_angle_rad cost_before "
            "cost_after cost_change_percent detector alpha"
        )

    def _details(self) -> dict[str, Any]:
        return self._values(
            "notices devices exposed_buses exposed_by_reason shiftable_groups closing_meters "
            "weakest_buses detectability"
        )

    def to_dict(self) -> dict[str, Any]:
        return self._figures() | self._details() | self._values("flows outages ac")

    def tables(self) -> dict[str, Records]:
        tables: dict[str, Records] = {
            "devices": self.devices,
            "summary": [self._figures()],
            "buses": self.detectability,
            "flows": self.flows,
        }
        if self.closing_meters is not None:
            tables["closing_meters"] = [{"meter": name} for name in self.closing_meters]
        if self.ac is not None:
            tables |= {f"ac_{k}": self.ac[k] for k in ("flows", "overloads", "voltage_violations")}
        if self.outages is None:
            return tables
        outages = [
            each | {"added_overloads": [over["branch"] for over in each["added_overloads"]]}
            for each in self.outages
        ]
        return {"outages": outages} | tables

    def _headline(self) -> str:
        return (
            f"{self.grid.name}: {len(self.move)} devices, dimension {self.stealthy_dimension}, "
            f"{self.protected_buses} buses protected, detection {self.detection_rate:.1%}"
        )


def assess_move(
    observability: Observability,
    move: Move,
    alarm: AlarmRule,
    known: Move | None = None,
    secured: Meters | None = None,
    closing_meters: bool = False,
) -> Assessment:
    """Assess a move against an attacker who has learnt `known`."""
    grid, network, known = observability.meters.grid, observability.network, known or Move()
    ratios, old = move.line_ratios(grid), known.line_ratios(grid)
    announce("Finding the stealthy space")
    signatures = Signatures(observability, ratios, old if known else None, secured)
    detector, stealth = alarm.detector_for(signatures), signatures.stealth
    groups = tuple(tuple(sorted(network.bus_id[group].tolist())) for group in stealth.groups())
    announce("Scoring detection at every bus")
    scoring = Scoring(
        observability.meters,
        alarm,
        known,
        secured,
        detector.curve,
        signatures.strength,
        detector.rates(),
        detector.smallest_caught_rad(),
        _exposure(stealth),
    )
    unsecured = StealthEquations(observability, ratios, old) if secured else stealth
    rank = network.states - unsecured.dimension
    return Assessment(
        grid=grid,
        move=move,
        scoring=scoring,
        stealthy_dimension=stealth.dimension,
        security_factor=network.states + rank,
        covered_buses=int(network.ends(stealth.moved).sum()),
        shiftable_groups=groups,
        weakest_angle_rad=weakest_angle(observability.meters, ratios, old, rank),
        closing_meters=closing_meter_names(stealth) if closing_meters else None,
        notices=grid.notices,
    )


def closing_meter_names(stealth: StealthEquations) -> tuple[str, ...]:
    announce("Choosing the meters that close the rest")
    grid = stealth.observability.meters.grid
    return tuple(meter_name(grid, slot) for slot in stealth.closing_meters().tolist())


def _exposure(stealth: StealthEquations) -> tuple[str, ...]:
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
