"""What a move achieves."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Protocol

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.group_shifts import GroupShifts
from gridmtd.detection.scoring import Scoring, exposure_of
from gridmtd.model.bound_statement import BoundStatement
from gridmtd.model.candidate import Candidate
from gridmtd.model.checksum import document_checksum, terms_of
from gridmtd.model.data_errors import DataErrors
from gridmtd.model.grid import Grid
from gridmtd.model.meters import Meters
from gridmtd.model.move import Move
from gridmtd.model.result import (
    FORMAT_VERSION,
    Record,
    Records,
    Result,
    derived,
    percent_change,
    unlisted,
)
from gridmtd.power.configuration import Configuration
from gridmtd.power.dc import dc_flow
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce
from gridmtd.stealth.equations import StealthEquations
from gridmtd.stealth.principal_angles import weakest_angle


class WatchedFigures(Protocol):
    """What `secrecy` measures for the same devices, when it is first asked."""

    @property
    def watch(self) -> int | None: ...
    @property
    def rates(self) -> list[Record] | None: ...
    @property
    def move_every(self) -> int | None: ...
    def table(self) -> Records: ...


class BoundFigures(Protocol):
    """What `guarantee` works out for the same devices and meters, when it is first asked."""

    @property
    def bound_mw(self) -> Floats: ...
    @property
    def known_move_mw(self) -> Floats: ...
    @property
    def protected_meters(self) -> list[str]: ...
    def record(self) -> Record: ...
    def tables(self) -> dict[str, Records]: ...


def _maskable(result: "Assessment") -> list[int] | None:
    if result.outages is None:
        return None
    return sorted(each["branch"] for each in result.outages if each["maskable"])


def branch_flows(result: "Assessment") -> list[Record]:
    grid, network = result.grid, result.grid.network
    moves = (np.ones(network.lines), result.move.line_ratios(grid))
    before, after = (dc_flow(network, ratios).flow_mw.tolist() for ratios in moves)
    return [
        grid.branch_record(branch) | {"before_mw": one, "after_mw": other}
        for branch, one, other in zip(network.branch.tolist(), before, after, strict=True)
    ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment(Result):
    """What a move achieves on a grid, against an attacker whose model is stale.

    Attributes
    ----------
    grid : Grid
        The grid before the move.
    move : Move
        Each device's ratio.
    format_version : int
        Of the plan file that `save` writes.
    case : str
        The grid's name.
    false_flow : dict
        For each of the `branches`, its `bound_mw`: false data that puts its flow out by so much is
        caught within so many secret `moves` of these devices, 95 times in 100, if it is added
        without seeing the readings or the move. `bound_if_move_known_mw` holds for an attacker who
        sees both. None means no bound, also in `worst_mw` and `median_mw`. `unbounded_branches`
        counts those, and `assumes` says what the figures rest on.
    protected_meters : list of str
        The tamper-proof meters that the bounds rely on, whether they were given or are to be
        bought.
    states : int
        The stealthy dimension with no move.
    stealthy_dimension : int
        The independent attacks that leave no residual. It is exact.
    security_factor : int
        The rank of the old and the new measurement matrices side by side.
    complete : bool
        Whether the stealthy dimension is 0.
    covered_buses : int
        How many buses are at the end of a moved branch.
    protected_buses : int
        How many cannot be attacked alone without a residual.
    detection_rate : float
        The chance of an alarm, over all buses and a bias uniform in ±0.1 rad.
    detection_rate_kind : str
        `exact`, or `lower bound` for the `bus` detector.
    watched : list of dict or None
        For each number of `snapshots` that the attacker reads under a secret move of these devices,
        the chi-square test's `detection_rate`, which is the least of those `by_estimator`.
        `detection_rate_ac` and `by_estimator_ac` are the same in AC, where the attacker reads P, Q
        and V, or None with a notice. Both rates allow for protected meters and zero injections.
    watch : int or None
        The snapshots that the secret moves are drawn to suit. None is `schedule`'s usual draw.
    move_every : int or None
        The most of those snapshots after which half of what secrecy gains is left, going by the
        lower of the two rates.
    group_attack : dict
        The attack that adds one angle to a group of buses, and is never caught: the
        `buses` that can be shifted so, those `alone_or_in_pairs`, and their groups' `median_size`
        and `median_meters`.
    weakest_angle_rad : float or None
        The smallest principal angle that is not 0, for up to 700 moved branches. It is over the
        attacks that alter no protected meter.
    cost_before, cost_after, cost_change_percent : float or None
        Of the cheapest dispatch, in $/h. `cost_after` alone is None if the move allows none.
    detector : str
        The test behind the detection rates.
    alpha : float
        Its false alarm rate.
    model_error, meter_error : float
        The errors in the branch data and the meters' gains that the test allows for, in percent.
    detection_rate_if_exact : float or None
        Where there are any, the detection rate without them.
    zero_injection : bool
        Whether buses with no load or generation count as exact, tamper-proof readings.
    notices : tuple of str
        What was not modelled or not checked.
    devices : list of dict
        Each `branch`, `from_bus`, `to_bus` and `ratio`, with its `name` and limits where known.
    devices_on_transformers : list of int
        The rows of those branches that are transformers.
    exposed_buses : list of int
        The buses that are not protected.
    exposed_by_reason : dict
        The same under `isolated`, `single_branch`, `no_loop`, `no_device` and `unseen`.
    shiftable_groups : tuple of tuple of int
        Sets of buses that one common bias shifts unseen.
    closing_meters : tuple of str or None
        If asked for, the fewest tamper-proof meters that bring the dimension to 0. Of such sets,
        it is the one found with the least false-flow bound.
    closing_ranking : list of dict or None
        The same, the most useful first: each `meter`, the further `buses` whose group's shift it
        blocks, and with those above it the `buses_so_far` and the `dimension_left`.
    detectability : list of dict
        For each `bus`: `name`, `protected`, `exposure`, `detection_rate`, and the least attack
        caught 95% of the time, as `min_bias_deg` and as `min_false_flow_mw` on its stiffest branch.
        `group_size` and `group_meters` count the buses and meters that shifting it unseen takes.
    weakest_buses : list of dict
        The same for the ten protected buses that hide the largest attack.
    flows : list of dict
        Each `branch` with `before_mw` and `after_mw`: the DC flow at the case's own dispatch.
    outages : tuple of dict or None
        If asked for, what is left after each branch trips or each device fails, the worst first.
        A branch has the `masked_detection_rate` of a trip that false readings cover up.
    maskable_branches : list of int or None
        With `outages`, the rows of the branches whose masked trip leaves no trace at all.
    ac : dict or None
        If asked for, losses, voltages and overloads in the AC power flow, before and after.
    secret : bool
        `is_secret` as a key, so that whatever is made from the saved file is secret too.
    made_under : dict
        The arguments that its figures assume, where they are not the defaults. Whatever takes this
        as its plan uses the `meters`, `protected_meters`, `min_move` and `memory`, unless told
        otherwise, and the rest of what a plan's or a schedule's bound rests on. It gives a notice
        of any other that it does not use.
    checksum : str
        Of what is read back from the plan file, to show a cut or an edit.
    """

    grid: Grid = unlisted()
    move: Move = unlisted()
    limits: tuple[Candidate, ...] = unlisted(())
    scoring: Scoring = unlisted()
    watching: WatchedFigures | None = unlisted(None)
    bounds: BoundFigures | None = unlisted(None)

    format_version: int = field(default=FORMAT_VERSION, init=False)
    case: str = derived(lambda r: r.grid.name)
    false_flow: Record = derived(lambda r: r.bounds and r.bounds.record())
    protected_meters: list[str] = derived(lambda r: r.bounds.protected_meters if r.bounds else [])
    states: int = derived(lambda r: r.grid.network.states)
    stealthy_dimension: int
    security_factor: int
    complete: bool = derived(lambda r: r.stealthy_dimension == 0)
    covered_buses: int
    protected_buses: int = derived(lambda r: r.scoring.exposure.count(""))
    detection_rate: float = derived(lambda r: float(r.scoring.rates.mean()))
    detection_rate_kind: str = derived(
        lambda r: "exact" if r.scoring.alarm.rate_is_exact else "lower bound"
    )
    watched: list[Record] | None = derived(lambda r: r.watching and r.watching.rates)
    watch: int | None = derived(lambda r: r.watching and r.watching.watch)
    move_every: int | None = derived(lambda r: r.watching and r.watching.move_every)
    group_attack: Record = derived(lambda r: r.scoring.shifts.figures())
    weakest_angle_rad: float | None
    cost_before: float | None = None
    cost_after: float | None = None
    cost_change_percent: float | None = derived(
        lambda r: percent_change(r.cost_before, r.cost_after)
    )
    detector: str = derived(lambda r: r.scoring.alarm.detector)
    alpha: float = derived(lambda r: r.scoring.alarm.alpha)
    model_error: float = 0.0
    meter_error: float = 0.0
    detection_rate_if_exact: float | None = None
    zero_injection: bool = False
    notices: tuple[str, ...]
    devices: list[Record] = derived(lambda r: r.move.records(r.grid, r.limits))
    devices_on_transformers: list[int] = derived(
        lambda r: [branch for branch in r.move if r.grid.transformers[branch - 1]]
    )
    exposed_buses: list[int] = derived(lambda r: sorted(chain(*r.exposed_by_reason.values())))
    exposed_by_reason: dict[str, list[int]] = derived(lambda r: r.scoring.exposed_by_reason())
    shiftable_groups: tuple[tuple[int, ...], ...]
    closing_meters: tuple[str, ...] | None
    closing_ranking: list[Record] | None = derived(
        lambda r: None if r.closing_meters is None else r.scoring.shifts.ranked(r.closing_meters)
    )
    weakest_buses: list[Record] = derived(lambda r: r.scoring.weakest_buses())
    detectability: list[Record] = derived(lambda r: r.scoring.detectability)
    flows: list[Record] = derived(branch_flows)
    outages: tuple[Record, ...] | None = None
    maskable_branches: list[int] | None = derived(_maskable)
    ac: Record | None = None
    secret: bool = derived(lambda r: r.is_secret)
    made_under: Record = field(default_factory=dict)
    checksum: str = derived(lambda r: document_checksum(r._read_back()))

    def _read_back(self) -> Record:
        """The keys that count when this is given as a plan."""
        return terms_of(self) | {"devices": self.move.records(self.grid, self.limits)}

    def _document(self) -> Record:
        return super()._document() | {"devices": self._read_back()["devices"]}

    def tables(self) -> dict[str, Records]:
        tables: dict[str, Records] = {
            "devices": self.move.records(self.grid, self.limits),
            "summary": [self._figures()],
            "buses": self.detectability,
            "flows": self.flows,
        }
        tables["groups"] = self.scoring.shifts.table
        tables |= self.bounds.tables() if self.bounds else {}
        if self.watching and self.watched:
            tables["watched"] = self.watching.table()
        if self.closing_ranking is not None:
            tables["closing_meters"] = self.closing_ranking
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
        bound = f"{BoundStatement.of(self, len(self.move)).headline()}; " if self.bounds else ""
        return f"{self.grid.name}: {bound}{self._defence()}"

    def _defence(self) -> str:
        return (
            f"{len(self.move)} devices, dimension {self.stealthy_dimension}, "
            f"{self.protected_buses} buses protected, detection {self.detection_rate:.1%}"
        )

    def _opening(self) -> list[str]:
        return BoundStatement.of(self, len(self.move)).paragraph() if self.bounds else []


def assess_move(
    model: MeasurementModel,
    move: Move,
    alarm: AlarmRule,
    known: Move | None = None,
    secured: Meters | None = None,
    choose_closing: Callable[[StealthEquations], tuple[str, ...]] | None = None,
    errors: DataErrors | None = None,
) -> Assessment:
    """Assess a move against an attacker who has learnt `known`, and cannot alter `secured`."""
    grid, network, observability = model.grid, model.grid.network, model.observability
    known = Move() if known is None else known
    ratios, old = move.line_ratios(grid), known.line_ratios(grid)
    announce("Finding the stealthy space")
    signatures = DcSignatures(model.under(ratios), old if known else None, secured)
    detector, stealth = alarm.detector_for(signatures), signatures.stealth
    shifts = GroupShifts(observability.meters, stealth.groups(), stealth.protected)
    groups = tuple(tuple(sorted(network.bus_id[group].tolist())) for group in shifts.groups)
    announce("Scoring detection at every bus")
    if_exact = None
    if errors:  # they act through the flows, which are taken at the case's own dispatch
        if_exact, state = float(detector.rates().mean()), dc_flow(network, ratios).angle_rad
        estimator = replace(model, errors=errors).at(Configuration(ratios), state)
        signatures = DcSignatures(estimator, old, secured)
        detector = alarm.detector_for(signatures)
    scoring = Scoring(
        model,
        alarm,
        known,
        secured,
        detector.curve,
        signatures.strength,
        detector.rates(),
        detector.smallest_caught_rad(),
        exposure_of(stealth),
        shifts,
    )
    unsecured = StealthEquations(observability, ratios, old) if secured else stealth
    rank = network.states - unsecured.dimension  # the security factor rank [H, H′], less rank H
    return Assessment(
        is_secret=move.is_secret or known.is_secret or grid.is_secret,
        grid=grid,
        move=move,
        scoring=scoring,
        stealthy_dimension=stealth.dimension,
        security_factor=network.states + rank,
        covered_buses=int(network.ends(stealth.moved).sum()),
        shiftable_groups=groups,
        weakest_angle_rad=weakest_angle(model, stealth),
        closing_meters=choose_closing(stealth) if choose_closing else None,
        notices=grid.notices,
        model_error=errors.model_percent if errors else 0.0,
        meter_error=errors.meter_percent if errors else 0.0,
        detection_rate_if_exact=if_exact,
    )
