"""The result of `check`: a record for each snapshot."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, cast

import numpy as np

from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.errors import listed
from gridmtd.model.meters import Meters
from gridmtd.model.readings import Readings
from gridmtd.model.result import Record, Records, Result, unlisted
from gridmtd.model.spool import Spool
from gridmtd.model.units import tags_of
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.checking.hints import SetUpHints
from gridmtd.monitoring.checking.unseen import UnseenBuses
from gridmtd.monitoring.checking.untested import Untested
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.diagnosis import Diagnosis, meter_errors
from gridmtd.monitoring.faults.recovery import recovered
from gridmtd.monitoring.faults.suspect_records import change_text, dispute_text, meter_record
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.splits.sightings import SplitSighting, wild_split_meters
from gridmtd.monitoring.telemetry.telemetry_notes import TelemetryNotes
from gridmtd.monitoring.telemetry.unit_wording import left_out_text
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.progress import announce
from gridmtd.stealth.equations import StealthEquations


class SnapshotRecord(TypedDict):
    row: int
    time: str | None
    meters_used: int
    status: str
    alarm: bool | None
    statistic: float | None
    threshold: float | None
    cause: str | None
    problem: str | None
    suspect_buses: list[int]
    suspects: list[Record]
    suspect_meters: list[Record]
    suspect_branches: list[int]
    recovered: list[Record]
    move: int
    unobservable_buses: list[int]
    angles_rad: Any  # as bytes until it is read, which is far quicker to keep
    voltages_pu: Any


def _flat(snapshot: Record) -> Record:
    return {
        "row": snapshot["row"],
        "time": snapshot["time"],
        "status": snapshot["status"],
        "alarm": snapshot["alarm"],
        "statistic": snapshot["statistic"],
        "threshold": snapshot["threshold"],
        "meters_used": snapshot["meters_used"],
        "cause": snapshot["cause"],
        "suspect_buses": snapshot["suspect_buses"],
        "problem": snapshot["problem"],
        "biases_rad": [each["bias_rad"] for each in snapshot["suspects"]],
        "suspect_meters": [each["meter"] for each in snapshot["suspect_meters"]],
        "suspect_branches": snapshot["suspect_branches"],
        "move": snapshot["move"],
        "unobservable_buses": snapshot["unobservable_buses"],
        "suspect_tags": tags_of(snapshot["suspect_meters"]),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(Result):
    """A verdict on each snapshot of some readings.

    Attributes
    ----------
    case : str
        The grid's name.
    model, detector : str
        The estimator's model, and its test.
    alpha : float
        The test's false alarm rate.
    alarms, unanswered : int
        How many snapshots raised an alarm, and how many could not be tested. Those with the status
        `settling` were skipped as `settle` asks, and count as neither.
    expected_alarms : float
        How many chance alone would give.
    causes : dict
        How many alarms have each cause.
    stealthy_dimension : int or None
        On the DC model, with all the file's MW meters, under the first snapshot's move. None if
        those are too few.
    exposed_buses : tuple of int
        Likewise.
    unobservable_buses : tuple of int
        Those that were in no observable island in some snapshot, but for those that only waited for
        late units to catch up. Each snapshot has its own full list, and None for each angle or
        voltage that its meters do not fix.
    protected_meters : tuple of str
        Those that were taken to be tamper-proof.
    notices : tuple of str
        What was not modelled or not used, and what seems wrong with the readings as a whole.
    warning : str or None
        The first of the notices, if it says that a tenth of the snapshots or more went untested, or
        that an estimate failed.
    buses : tuple of int
        The order of each snapshot's `angles_rad` and `voltages_pu`.
    snapshots : sequence of dict
        A record for each, kept on disk if there are many.
    """

    warning: str | None = unlisted(None)

    case: str
    model: str
    detector: str
    alpha: float
    alarms: int
    unanswered: int
    expected_alarms: float
    causes: dict[str, int]
    stealthy_dimension: int | None
    exposed_buses: tuple[int, ...]
    unobservable_buses: tuple[int, ...] = ()
    protected_meters: tuple[str, ...]
    notices: tuple[str, ...]
    buses: tuple[int, ...]
    snapshots: Spool

    def tables(self) -> dict[str, Records]:
        return {"snapshots": self.snapshots.viewed(_flat)}

    def _headline(self) -> str:
        untested = f"{self.unanswered:,} untested and " if self.warning else ""
        return f"{self.case}: {untested}{self.alarms} alarms in {len(self.snapshots)} snapshots"


def check_readings(options: EstimatorOptions, readings: Readings) -> Check:
    grid, alarm, hints = options.grid, options.alarm, SetUpHints.of(options)
    snapshots, causes, untested, first_move = Spool(_with_lists), Counter[str](), Untested(), None
    unseen, telemetry = UnseenBuses(), TelemetryNotes()
    for verdict in Checker(options, tests_repeats=True).verdicts(readings):
        if len(snapshots) % 64 == 0:
            announce(f"Checking snapshot {len(snapshots) + 1:,}")
        hints.note(verdict)
        snapshots.append(snapshot := _record(options, verdict))
        if snapshot["cause"]:
            causes[snapshot["cause"]] += 1
        untested.note(verdict)
        unseen.note(verdict)
        telemetry.note(verdict.snapshot.telemetry, verdict.snapshot.time)
        first_move = first_move or verdict.snapshot.configuration.move_number
    dimension, exposed = undetectable_attacks(options, first_move or min(options.moves))
    tested = len(snapshots) - untested.count - untested.settling
    return Check(
        case=grid.name,
        model="ac" if options.ac else "dc",
        detector=alarm.detector,
        alpha=alarm.alpha,
        alarms=causes.total(),
        unanswered=untested.count,
        warning=untested.warning,
        expected_alarms=0.0 if alarm.noiseless else alarm.alpha * tested,
        causes=dict(causes.most_common()),
        stealthy_dimension=dimension,
        exposed_buses=exposed,
        unobservable_buses=unseen.buses,
        protected_meters=options.protection.names,
        notices=(
            *hints.notices(untested.warning),
            *unseen.notices(),
            *telemetry.unit_notices(options),
            *telemetry.pace_notices(options),
            *readings.notices,
            *grid.notices,
        ),
        buses=tuple(grid.network.bus_id.tolist()),
        snapshots=snapshots,
    )


def undetectable_attacks(
    options: EstimatorOptions, move: int
) -> tuple[int | None, tuple[int, ...]]:
    """The stealthy dimension and the exposed buses, on the DC model and the case's own topology."""
    grid, network, slots = options.grid, options.grid.network, options.points.slots(options.grid)
    meters = Meters(grid, np.unique(slots[slots >= 0]), np.ones(1)).active_power()
    topology = MeasurementModel.of(meters, zero_injection=options.zero_injection).topology()
    protected = meters.subset(np.isin(meters.slot, slots[options.protected]))
    observability, secured = topology.observability, protected.overlaid(topology.exact)
    ratios, known = (each.ratios_on(network) for each in (options.moves[move], options.known))
    if observability.unobservable(ratios).size:
        return None, ()
    stealth = StealthEquations(observability, ratios, known, secured=secured)
    return stealth.dimension, tuple(sorted(network.bus_id[~stealth.protected].tolist()))


def _record(options: EstimatorOptions, verdict: Verdict) -> SnapshotRecord:
    fit, found = verdict.fit, verdict.diagnosis
    statistic, threshold = verdict.overall
    angles = volts = None
    used = int(
        np.count_nonzero(~np.isnan(verdict.snapshot.values if fit is None else fit.readings))
    )
    if fit:
        topology = fit.linearisation.topology
        state = np.where(topology.known_states, fit.state, np.nan)
        state = np.append(state, np.nan)[topology.file_states].reshape(1 + options.ac, -1)
        angles, volts = state[0].tobytes(), state[1].tobytes() if options.ac else None
        used -= len(topology.meters) - len(topology.columns)
    snapshot = SnapshotRecord(
        row=verdict.snapshot.row,
        time=verdict.snapshot.time or None,
        meters_used=used,
        status="alarm" if verdict.alarm else verdict.status,
        alarm=verdict.alarm,
        statistic=statistic,
        threshold=threshold,
        cause=_cause(options, verdict),
        problem=verdict.problem or None,
        suspect_buses=[],
        suspects=[],
        suspect_meters=[],
        suspect_branches=[],
        recovered=[],
        move=verdict.snapshot.configuration.move_number,
        unobservable_buses=list(verdict.unobservable_buses),
        angles_rad=angles,
        voltages_pu=volts,
    )
    if found:
        _add_suspects(snapshot, found, verdict)
    if fit and verdict.snapshot.splits:
        _add_splits(snapshot, fit, verdict.snapshot.splits)
    if critical := [
        column for column in verdict.snapshot.wild if fit and ~np.isnan(fit.values[column])
    ]:
        names = listed((options.points.label(options.grid, column) for column in critical), 5)
        guess = f"no other meter can stand in for {names}, so the estimate there is a guess"
        snapshot["problem"] = "; ".join(filter(None, (snapshot["problem"], guess)))
        snapshot["meters_used"] -= len(critical)
    if fit and verdict.snapshot.telemetry.left_out:
        stale = left_out_text(options, verdict.snapshot.telemetry)
        snapshot["problem"] = "; ".join(filter(None, (snapshot["problem"], stale)))
    wild = [meter_record(options, column, error) for column, error in verdict.wild_errors.items()]
    snapshot["suspect_meters"][:0] = wild
    if disputed := [each for each in snapshot["suspect_meters"] if each.get("protected")]:
        snapshot["problem"] = "; ".join(filter(None, (snapshot["problem"], dispute_text(disputed))))
    return snapshot


def _cause(options: EstimatorOptions, verdict: Verdict) -> str | None:
    found = verdict.diagnosis
    if not verdict.alarm:
        return None
    if options.protected[list(verdict.snapshot.wild)].any():
        return "attack"
    if verdict.snapshot.splits and verdict.fit:
        if options.protected[list(wild_split_meters(verdict.fit))].any():
            return "attack"
        return found.cause if found and found.cause in ("attack", "ambiguous") else "topology"
    if verdict.snapshot.wild and (found is None or found.cause == "unexplained"):
        return "meter"
    return found.cause if found else "readings"


def _add_suspects(snapshot: SnapshotRecord, found: Diagnosis, verdict: Verdict) -> None:
    linear, remainder, suspects = found.fit.linearisation, found.remainder, []
    if (other := found.as_attack) and other.remainder:
        suspects = other.fit.linearisation.identifier.bus_records(
            other.remainder.attack, found.unit
        )
    columns = list(found.meters)
    errors = meter_errors(found.fit, verdict.snapshot.values, columns).tolist()
    if remainder and remainder.is_on_buses:
        suspects = linear.identifier.bus_records(remainder.attack, found.unit)
        if isinstance(linear.signatures, DcSignatures) and linear.estimator.is_linear:
            snapshot["recovered"] = recovered(linear, linear.signatures, found.fit.readings)
    # A wild meter explains the alarm, so beside it another is named only on firm evidence.
    firm = remainder and remainder.fault.first_gain >= linear.identifier.penalty
    if remainder and (
        remainder.cause == "ambiguous"
        or remainder.is_disputed
        or (remainder.cause == "meter" and (firm or not verdict.snapshot.wild))
    ):
        rows = remainder.fault.rows
        columns = columns + linear.topology.columns[rows].tolist()
        errors += (
            remainder.fault.sizes * found.unit * linear.topology.meters.sigma_mw[rows]
        ).tolist()
    snapshot["suspects"], snapshot["suspect_buses"] = suspects, [each["bus"] for each in suspects]
    changes = [*found.changes, *found.ties, *filter(None, [found.as_shift])]
    snapshot["suspect_branches"] = list(
        dict.fromkeys(c.row + 1 for c in changes if c.cause != "shunt")
    )
    snapshot["suspect_buses"] += [
        int(linear.options.grid.buses.id[c.row]) for c in found.changes if c.cause == "shunt"
    ]
    snapshot["suspect_meters"] = [
        meter_record(linear.options, column, error)
        for column, error in zip(columns, errors, strict=True)
    ]
    texts = [change_text(linear.options, each) for each in found.changes]
    if found.as_shift:
        texts.append(f"it may be no attack, if {change_text(linear.options, found.as_shift)}")
    if texts:
        snapshot["problem"] = "; ".join(texts)


def _add_splits(snapshot: SnapshotRecord, fit: Fit, splits: Sequence[SplitSighting]) -> None:
    """Their buses come after those of an attack, and their branches before any others."""
    options = fit.linearisation.options
    buses = [bus for each in splits for bus in each.buses(options.grid)]
    snapshot["suspect_buses"] = list(dict.fromkeys(snapshot["suspect_buses"] + buses))
    snapshot["suspect_branches"][:0] = [branch for each in splits for branch in each.branches]
    snapshot["suspect_meters"] += [
        meter_record(options, *e) for e in wild_split_meters(fit).items()
    ]
    texts = [*(each.text(options.grid) for each in splits), snapshot["problem"]]
    snapshot["problem"] = "; ".join(filter(None, texts))


def _with_lists(snapshot: SnapshotRecord) -> Record:
    """Buses that were dead at the time have None, as has whatever the meters did not fix."""
    record = cast(Record, snapshot)
    for key in ("angles_rad", "voltages_pu"):
        if record[key] is not None:
            numbers = np.frombuffer(record[key])
            values = numbers.round(12).astype(object)
            values[np.isnan(numbers)] = None
            record[key] = values.tolist()
    return record
