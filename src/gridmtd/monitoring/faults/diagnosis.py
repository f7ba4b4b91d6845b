"""After an alarm: mend what can be mended, one fault at a time, and explain what is left."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.model.meter_names import Quantity
from gridmtd.model.meters import BusbarMeters
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.faults.alternatives import (
    EXACTNESS,
    SETTLED,
    Alternative,
    stickings,
    switchings,
    unsettled,
)
from gridmtd.monitoring.faults.bad_data import select_causes
from gridmtd.monitoring.faults.identification import MARGIN, Explanation
from gridmtd.power.meter_equations import MeterEquations
from gridmtd.power.meter_pattern import MeterPattern

_MOST_FAULTS = 12  # in one snapshot; each costs a new estimate


@dataclass(eq=False)
class Diagnosis:
    """`fit` is without the faulty `meters`, and in the configuration after the `changes`."""

    fit: Fit
    meters: list[int] = field(default_factory=list)  # by index in the readings
    changes: list[Alternative] = field(default_factory=list)
    rivals: list[Alternative] = field(default_factory=list)  # which fit as well as a change
    left: Explanation | None = None  # of what none of those accounts for
    as_attack: "Diagnosis | None" = None  # which fits as well as a stuck device
    unit: float = 1.0  # the σ of the residual; less than 1 for readings without noise

    @property
    def suspects(self) -> int:
        """How many things it takes to explain the alarm."""
        left = self.left
        rest = left and (left.fault if left.cause == "meter" else left.attack).rows
        return len(self.meters) + len(self.changes) + len(rest or ())

    @property
    def cause(self) -> str:
        if self.left and self.left.cause in ("attack", "ambiguous"):
            return self.left.cause
        causes = {change.cause for change in self.changes} | {"meter" for _ in self.meters}
        causes |= {self.left.cause} if self.left else set()
        return next((c for c in ("topology", "device", "meter") if c in causes), "unexplained")


class Diagnoser:
    """Without `devices`, a stuck device is left to look like an attack."""

    def __init__(self, fitter: Fitter, devices: bool = True) -> None:
        self._fitter, self._devices = fitter, devices

    def diagnose(self, fit: Fit, unit: float = 1.0) -> Diagnosis:
        found = Diagnosis(fit, unit=unit)
        for _ in range(_MOST_FAULTS):
            mended = bool(found.meters or found.changes)
            found.left = left = self._explain(found.fit, unit, alarmed=not mended)
            uncovered = not mended and self._uncover_attack(found, left)
            if not (uncovered or self._change(found, left) or self._drop_meter(found, left)):
                break
            found.left = None
        return found

    def _explain(self, fit: Fit, unit: float, alarmed: bool = False) -> Explanation:
        found = fit.linearisation.identifier.explain(fit.projected / unit, fit.missing, alarmed)
        unaligned = float(fit.residual @ fit.residual - fit.projected @ fit.projected) / unit**2
        return replace(found, cost=found.cost + unaligned)

    def _uncover_attack(self, found: Diagnosis, left: Explanation) -> bool:
        """Go on without the faulty meters beside an attack, if those fit better than meters alone.

        Where few meters see an attack, one more that is a little off tips the balance to meters.
        """
        fit, most = found.fit, len(left.fault.rows) - 2  # the attack must replace two of them
        if left.cause == "attack" or most < 1:
            return False
        joint = select_causes(fit, fit.projected / found.unit, [np.zeros(0, dtype=np.int64)])
        is_better = joint.is_complete and joint.left + joint.price < left.cost - MARGIN
        if not (is_better and joint.has_attack and 0 < len(joint.meters) <= most):
            return False
        return self._drop(found, joint.meters.tolist())

    def _change(self, found: Diagnosis, left: Explanation) -> bool:
        """Adopt the other configuration that fits best, if it beats what explains this one."""
        fit, unit, identifier = found.fit, found.unit, found.fit.linearisation.identifier
        price, residual = identifier.price - EXACTNESS, fit.projected / unit
        hypotheses = list(switchings(fit, fit.values, residual))
        if self._devices and max(left.attack.first_gain, left.fault.first_gain) > price / 2:
            hypotheses += stickings(fit, residual)
        tried = []
        for hypothesis in hypotheses:
            other = self._fitter.fit_one(hypothesis.configuration, fit.values)
            if other and unsettled([other], hypothesis.row) < SETTLED * unit:
                rest = self._explain(other, unit)
                cost = rest.cost + rest.doubt + lost_meters(fit, other) / unit**2
                tried.append((cost + price, hypothesis.cause == "device", hypothesis, other))
        tried = sorted((t for t in tried if t[0] < left.cost), key=lambda each: each[:2])
        if not tried:
            return False
        least, _, best, other = tried[0]
        if (
            best.cause == "device"
            and left.cause == "attack"
            and left.cost < least + identifier.price
        ):
            found.as_attack = replace(
                found, meters=[*found.meters], changes=[*found.changes], rivals=[]
            )
        found.fit = other
        found.changes.append(best)
        found.rivals += [
            hypothesis for cost, _, hypothesis, _ in tried[1:] if cost < least + EXACTNESS
        ]
        return True

    def _drop_meter(self, found: Diagnosis, left: Explanation) -> bool:
        """Go on without the meter with the largest normalised residual, if surely faulty."""
        attack, fault = left.attack, left.fault
        # Beside an attack, a faulty meter stands out alone, and it takes many buses to imitate it.
        stands_out = fault.first_gain > attack.first_gain + MARGIN
        beside_attack = stands_out and len(attack.rows) > len(fault.rows)
        doubtful = fault.first_gain < found.fit.linearisation.identifier.price
        if doubtful or not (left.cause == "meter" or beside_attack):
            return False
        return self._drop(found, fault.rows[:1])

    def _drop(self, found: Diagnosis, rows: list[int]) -> bool:
        """Estimate again without some meters, if the rest allow that."""
        linear, values = found.fit.linearisation, found.fit.values.copy()
        columns = linear.topology.columns[rows].tolist()
        values[columns] = np.nan
        if (other := self._fitter.fit_one(linear.configuration, values)) is None:
            return False
        found.meters += columns
        found.fit = other
        return True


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
    errors[live] -= MeterEquations(
        MeterPattern(meters, topology.ac), linear.configuration
    ).readings(fit.state)
    return errors
