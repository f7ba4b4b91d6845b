"""After an alarm: take out what faults can be found, one at a time, and explain what is left."""

from dataclasses import dataclass, replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import BusbarMeters
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.bad_data import select_causes
from gridmtd.monitoring.faults.false_injections import injections_show_attack
from gridmtd.monitoring.faults.hypotheses import (
    FIXED_SIZE_ALLOWANCE,
    MOST_FLOW_ERROR,
    Hypothesis,
    flow_error_score,
    flow_scores,
    status_errors,
    stuck_devices,
)
from gridmtd.monitoring.faults.identification import MARGIN, Explanation
from gridmtd.monitoring.faults.setting_faults import setting_gains, setting_hypothesis, tie_margins
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern
from gridmtd.power.settings import SettingKind

_MOST_FAULTS = 12  # in one snapshot; each costs a new estimate
_BY_IMPORTANCE = ("topology", "device", "tap", "shunt", "meter")
_SAME_FIT = 1.0  # in chi-square, or 1% of it: what a shift may explain less than its attack


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`fit` is without the faulty `meters`, and in the configuration after the `changes`."""

    fit: Fit
    unit: float  # the σ of the residual; less than 1 for readings without noise
    meters: tuple[int, ...] = ()  # by index in the readings
    changes: tuple[Hypothesis, ...] = ()
    ties: tuple[Hypothesis, ...] = ()  # which fit as well as a change
    remainder: Explanation | None = None  # of what none of those accounts for
    as_attack: "Diagnosis | None" = None  # which fits as well as a stuck device
    as_shift: Hypothesis | None = None  # which fits as well as the attack in the remainder
    is_deferred: bool = False  # whether a cause stands out that is left to the sums over time

    @property
    def suspects(self) -> int:
        """How many things it takes to explain the alarm."""
        remainder = self.remainder
        rest = remainder and (remainder.attack if remainder.is_on_buses else remainder.fault).rows
        return len(self.meters) + len(self.changes) + len(rest or ())

    @property
    def cause(self) -> str:
        if self.remainder and self.remainder.cause in ("attack", "ambiguous"):
            return "ambiguous" if self.as_shift else self.remainder.cause
        causes = {change.cause for change in self.changes} | {"meter" for _ in self.meters}
        causes |= {self.remainder.cause} if self.remainder else set()
        return next((cause for cause in _BY_IMPORTANCE if cause in causes), "unexplained")


def diagnose(fitter: Fitter, fit: Fit, unit: float, tries_devices: bool) -> Diagnosis:
    """Unless it `tries_devices`, those and the settings are left to whoever sums the evidence."""
    found = Diagnosis(fit, unit)
    for _ in range(_MOST_FAULTS):
        is_first = not (found.meters or found.changes)
        remainder = _explain(found.fit, unit, alarmed=is_first)
        if as_flow := None if tries_devices else _as_lasting_cause(found, remainder):
            better = _in_better_configuration(fitter, found, as_flow, tries_devices)
        else:
            better = (
                (is_first and _without_meters_beside_attack(fitter, found, remainder))
                or _in_better_configuration(fitter, found, remainder, tries_devices)
                or _without_worst_meter(fitter, found, remainder)
            )
        if not better:
            as_shift = _shift_like_attack(found, remainder) if tries_devices else None
            return replace(found, remainder=remainder, as_shift=as_shift, is_deferred=bool(as_flow))
        found = better
    return found


def _shift_like_attack(found: Diagnosis, remainder: Explanation) -> Hypothesis | None:
    """One device's false flow goes round its loops just as that of a phase shifter in them does."""
    linear, attack = found.fit.linearisation, remainder.attack
    if remainder.cause != "attack" or remainder.is_disputed or len(attack.rows) != 1:
        return None
    gains, steps = setting_gains(found.fit, found.fit.projected / found.unit, found.unit)
    gains *= linear.options.adjustable.kind == SettingKind.SHIFT
    if gains.max(initial=0) < max(attack.first_gain * (1 - _SAME_FIT / 100) - _SAME_FIT, 1):
        return None
    biases = {
        each["bus"]: each["bias_rad"] for each in linear.identifier.bus_records(attack, found.unit)
    }
    if injections_show_attack(linear, found.fit.state, None, biases):
        return None
    return setting_hypothesis(linear, place := int(gains.argmax()), float(steps[place]))


def _as_lasting_cause(found: Diagnosis, remainder: Explanation) -> Explanation | None:
    """With the cost of a setting, or of an error in the flow through a device, if that beats any
    one meter.

    Either leaves an error on several meters, and to drop them would drop the evidence.
    """
    fit, linear = found.fit, found.fit.linearisation
    residual, settings = fit.projected / found.unit, linear.options.adjustable
    has_device = np.isin(linear.network.branch, [*linear.configuration.move])
    of_devices = flow_scores(fit, residual)[has_device] ** 2
    gains = np.r_[0, of_devices, setting_gains(fit, residual, found.unit)[0]]
    margins = np.r_[np.full(1 + len(of_devices), -MARGIN), tie_margins(settings)]
    gain = gains[best := int((gains + margins * (gains > 0)).argmax())]
    if not gain or gain + margins[best] <= remainder.fault.first_gain:
        return None
    cost = float(fit.residual @ fit.residual / found.unit**2 - gain) + linear.identifier.penalty
    return replace(remainder, cost=min(remainder.cost, cost))


def _explain(fit: Fit, unit: float, alarmed: bool = False) -> Explanation:
    found = fit.linearisation.identifier.explain(fit.projected / unit, fit.missing, alarmed)
    projected_off = float(fit.residual @ fit.residual - fit.projected @ fit.projected) / unit**2
    return replace(found, cost=found.cost + projected_off)


def _without_meters_beside_attack(
    fitter: Fitter, found: Diagnosis, remainder: Explanation
) -> Diagnosis | None:
    """If an attack and some faulty meters together fit better than meters alone.

    Where few meters see an attack, one more that is a little off tips the balance to meters.
    """
    fit, most = found.fit, len(remainder.fault.rows) - 2  # the attack must replace two of them
    if remainder.cause == "attack" or most < 1:
        return None
    joint = select_causes(fit, fit.projected / found.unit, [np.zeros(0, dtype=np.int64)])
    is_better = joint.is_complete and joint.left + joint.penalty < remainder.cost - MARGIN
    if not (is_better and joint.has_attack and 0 < len(joint.meters) <= most):
        return None
    return _without(fitter, found, joint.meters.tolist())


def _in_better_configuration(
    fitter: Fitter, found: Diagnosis, remainder: Explanation, tries_devices: bool
) -> Diagnosis | None:
    """With the status, stuck device or setting that fits best, if it beats the `remainder`."""
    fit, unit, identifier = found.fit, found.unit, found.fit.linearisation.identifier
    penalty, residual = identifier.penalty - FIXED_SIZE_ALLOWANCE, fit.projected / unit
    hypotheses, tried = list(status_errors(fit, fit.values, residual)), []
    if tries_devices and max(remainder.attack.first_gain, remainder.fault.first_gain) > penalty / 2:
        hypotheses += stuck_devices(fit, residual)
    for hypothesis in hypotheses:
        other = fitter.fit_one(hypothesis.configuration, fit.values)
        if other and flow_error_score([other], hypothesis.row) < MOST_FLOW_ERROR * unit:
            rest = _explain(other, unit)
            cost = rest.cost + rest.uncertainty + lost_meters(fit, other) / unit**2 + penalty
            if cost < remainder.cost:
                tried.append((cost, hypothesis, other))
    tried += _with_setting_moved(fitter, found, remainder) if tries_devices else []
    if not tried:
        return None
    (least, best, other), *others = sorted(tried, key=lambda t: (t[0], t[1].cause == "device"))
    if (
        best.cause == "device"
        and remainder.cause == "attack"
        and remainder.cost < least + identifier.penalty
    ):
        found = replace(found, as_attack=replace(found, remainder=remainder, ties=()))
    ties = (hypothesis for cost, hypothesis, _ in others if cost < least + FIXED_SIZE_ALLOWANCE)
    return replace(found, fit=other, changes=(*found.changes, best), ties=(*found.ties, *ties))


def _with_setting_moved(
    fitter: Fitter, found: Diagnosis, remainder: Explanation
) -> list[tuple[float, Hypothesis, Fit]]:
    """The likeliest setting with its cost and its estimate, if it beats the `remainder`."""
    fit, unit, linear = found.fit, found.unit, found.fit.linearisation
    gains, steps = setting_gains(fit, fit.projected / unit, unit)
    gains *= linear.options.adjustable.kind != SettingKind.RESISTANCE
    if gains.max(initial=0) < linear.identifier.penalty:
        return []
    margins = tie_margins(linear.options.adjustable)
    place = int((gains + margins).argmax())
    hypothesis = setting_hypothesis(linear, place, float(steps[place]))
    if (other := fitter.fit_one(hypothesis.configuration, fit.values)) is None:
        return []
    cost = _explain(other, unit).cost + linear.identifier.penalty - float(margins[place])
    doubt = remainder.uncertainty if remainder.cause == "attack" else 0.0
    return [(cost, hypothesis, other)] * (cost + doubt < remainder.cost)


def _without_worst_meter(
    fitter: Fitter, found: Diagnosis, remainder: Explanation
) -> Diagnosis | None:
    """The largest normalised residual test, where that meter is surely faulty."""
    attack, fault = remainder.attack, remainder.fault
    # Beside an attack, a faulty meter stands out alone, and it takes many buses to imitate it.
    stands_out = fault.first_gain > attack.first_gain + MARGIN
    beside_attack = stands_out and len(attack.rows) > len(fault.rows)
    doubtful = fault.first_gain < found.fit.linearisation.identifier.penalty
    if doubtful or (remainder.is_on_buses and not beside_attack):
        return None
    return _without(fitter, found, fault.rows[:1])


def _without(fitter: Fitter, found: Diagnosis, rows: list[int]) -> Diagnosis | None:
    """Estimated again without some meters, if none is protected and the rest allow that."""
    linear, values = found.fit.linearisation, found.fit.values.copy()
    if linear.protected[rows].any():
        return None
    columns = linear.topology.columns[rows].tolist()
    values[columns] = np.nan
    other = fitter.fit_one(linear.configuration, values)
    return replace(found, fit=other, meters=(*found.meters, *columns)) if other else None


def lost_meters(fit: Fit, other: Fit) -> float:
    """What the meters that `other` has no place for add to its statistic, since they should read 0.

    It is negative for the meters that only `other` has.
    """
    ours, theirs = (each.linearisation.topology.columns for each in (fit, other))
    points = fit.linearisation.options.points
    squares = np.nan_to_num(fit.values / points.sigma) ** 2 * (points.quantity != Quantity.ANGLE)
    squares *= points.quantity != Quantity.VOLTAGE
    return float(
        squares[np.setdiff1d(ours, theirs)].sum() - squares[np.setdiff1d(theirs, ours)].sum()
    )


def meter_errors(fit: Fit, values: Floats, columns: list[int]) -> Floats:
    """By how much some meters, which a fit left out, read more than it says that they should."""
    if not columns:
        return np.zeros(0)
    linear = fit.linearisation
    topology, model = linear.topology, linear.equations
    if np.isin(columns, topology.columns).all():
        expected = model.readings(fit.state) * topology.meters.sigma_mw
        return np.asarray(values[columns] - expected[np.searchsorted(topology.columns, columns)])
    slots, errors = linear.options.points.slots(topology.grid)[columns], values[columns]
    live = slots >= 0
    meters = BusbarMeters(topology.grid, slots[live], np.ones(1))
    with_shunts = np.isin(meters.quantity, topology.included_shunts)
    errors[live] -= MeterEquations(
        MeterPattern(meters, topology.ac, with_shunts=with_shunts), linear.configuration
    ).readings(fit.state)
    return errors
