"""Bad data identification: which attacked buses, or which faulty meters, explain a residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from gridmtd.arrays import Flags, Floats, Ints
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.signatures import Signatures
from gridmtd.model.result import Record
from gridmtd.monitoring.faults.regression import Causes, ForwardSelection, joint_fit

MARGIN = 4.0  # in the chi-square statistic: a likelihood ratio of about 7
_MOST_BUSES, _MOST_METERS = 30, 3  # that one explanation names
_INDEPENDENT = 1e-9  # the share of a pattern's square that the chosen ones must leave
_FALSE_SUSPECT = 1e-3  # the chance that noise alone adds a second suspect
_FIRST_LEVEL = 0.8  # of the level for α; the alarm is evidence too, so a first suspect needs less
_CURVATURE = 0.02  # of what an attack explains: about what a linearised signature leaves over
_UNEXPLAINED = 0.2  # of a misfit that nothing explains: what any change might remove by chance
_LEAST_REDUNDANCY = 1e-10  # a meter below this is critical, and its errors leave no residual


@dataclass(frozen=True, eq=False)
class Suspects:
    """Some possible causes, likeliest first, and the statistic that they leave."""

    rows: list[int]
    sizes: Floats
    scores: Floats
    residuals: Floats  # of a unit of each
    left: float
    first_gain: float  # what the best one explains alone
    missing: Flags  # the rows of the residual that had no reading


@dataclass(frozen=True, eq=False)
class Explanation:
    """`cost` is the statistic that the better cause leaves, plus a penalty for each suspect."""

    cause: str  # attack, meter, ambiguous or unexplained
    attack: Suspects
    fault: Suspects
    cost: float
    uncertainty: float  # how far that may be off, beside a large attack or much that is unexplained
    # Whether it is an attack because the `fault` has a protected meter, which the rest contradict.
    is_disputed: bool = False
    is_on_buses: bool = True  # whether the `attack` fits about as well as the `fault`, or better


class Identifier:
    """`protected` is for the first rows of the residual, which are those that can be off.

    A protected meter is never called faulty. If it is off, that is an attack on the others.
    """

    def __init__(self, signatures: Signatures, alarm: AlarmRule, protected: Flags) -> None:
        self._signatures, self._alarm, self._protected = signatures, alarm, protected
        self._meters = meters = len(protected)
        self._curvature = 0 if isinstance(signatures, DcSignatures) else _CURVATURE
        self.penalty = float(
            special.chdtri(1, _FALSE_SUSPECT / max(meters, 1))
        )  # of one more suspect

    @cached_property
    def buses(self) -> Causes:
        signatures, rows = self._signatures, self._signatures.tested
        return Causes(signatures, signatures.rows[rows], signatures.strength[rows])

    @cached_property
    def meters(self) -> Causes:
        redundancy = self._signatures.estimator.solver.redundancy
        errors = sparse.eye_array(self._meters, len(redundancy), format="csr")
        strength = np.sqrt(redundancy * (redundancy > _LEAST_REDUNDANCY))[: self._meters]
        return Causes(self._signatures, errors, strength)

    def explain(self, residual: Floats, missing: Flags, alarmed: bool) -> Explanation:
        """Fit the residual with attacks, and with errors on meters, and weigh the two."""
        attack = self._suspects(self.buses, _MOST_BUSES, residual, missing, alarmed)
        fault = self._suspects(self.meters, _MOST_METERS, residual, missing, alarmed)
        as_attack, as_fault = (
            each.left + self.penalty * len(each.rows) for each in (attack, fault)
        )
        if not (attack.rows and fault.rows):
            cause = "attack" if attack.rows else "meter" if fault.rows else "unexplained"
        elif abs(as_attack - as_fault) <= MARGIN:
            cause = "ambiguous"
        else:
            cause = "attack" if as_attack < as_fault else "meter"
        is_on_buses = cause in ("attack", "ambiguous")
        if is_disputed := cause != "attack" and bool(self._protected[fault.rows].any()):
            cause = "attack"
        cost = min(as_attack, as_fault)
        uncertainty = self._curvature * attack.first_gain + _UNEXPLAINED * max(
            cost - len(residual), 0
        )
        return Explanation(cause, attack, fault, cost, uncertainty, is_disputed, is_on_buses)

    def _suspects(
        self, causes: Causes, most: int, residual: Floats, missing: Flags, alarmed: bool
    ) -> Suspects:
        """Add the cause that explains most while it is worth its penalty, then drop the needless.

        Among meters, the first is that with the largest normalised residual. A protected one wins
        a tie, since to drop the only meter that checks it would hide the disagreement.
        """
        selection = ForwardSelection(causes, residual, missing, _INDEPENDENT)
        chosen, first_gain, penalty = selection.chosen, 0.0, self.penalty
        level = _FIRST_LEVEL * special.chdtri(1, self._alarm.alpha / max(len(causes.strength), 1))
        while len(chosen) < most and selection.usable.any():
            gain = selection.gains()[0]
            least = level if alarmed and not chosen else penalty
            if gain[row := int(gain.argmax())] < least:
                break
            if causes is self.meters and (own := gain * self._protected).max() >= max(
                least, (1 - self._curvature) * gain[row] - MARGIN
            ):
                row = int(own.argmax())
            if not chosen:
                first_gain = float(gain[row])
                penalty = max(penalty, self._curvature * first_gain)
            selection.add(row)
        while True:
            residuals, sizes, scores = joint_fit(causes, chosen, residual, missing)
            if len(chosen) <= 1 or scores.min() ** 2 >= penalty:
                break
            del chosen[scores.argmin()]
        order, left = np.argsort(-scores, kind="stable"), residual - sizes @ residuals
        found = sizes[order], scores[order], residuals[order]
        return Suspects([chosen[i] for i in order], *found, float(left @ left), first_gain, missing)

    def bus_records(self, attack: Suspects, unit: float) -> list[Record]:
        """Each suspect, with the buses whose attacks would look the same: any one could be it."""
        signatures, found = self._signatures, dict[int, Record]()
        for index, row in enumerate(signatures.tested[attack.rows].tolist()):
            overlap, score = signatures.rows @ attack.residuals[index], float(attack.scores[index])
            overlap *= (
                signatures.strength[row] ** 2 / overlap[row]
            )  # which missing meters make other than 1
            alike = self._look_alikes(row, overlap, score, attack.missing)
            buses = signatures.network.bus_id[signatures.nodes[alike]].tolist()
            biases = unit * attack.sizes[index] * overlap[alike] / signatures.strength[alike] ** 2
            for place in np.argsort(abs(biases).round(9), kind="stable").tolist():
                record = {"bus": buses[place], "bias_rad": float(biases[place]), "score": score}
                others = buses[:place] + buses[place + 1 :]
                found.setdefault(buses[place], record | {"looks_like": others})
        return list(found.values())

    def _look_alikes(self, row: int, overlap: Floats, score: float, missing: Flags) -> Ints:
        """Missing meters shorten each signature by its own share, so these are measured again."""
        signatures = self._signatures
        alike = signatures.look_alikes(row, overlap, score)
        if isinstance(signatures, DcSignatures) or len(alike) == 1 or not missing.any():
            return alike

        def share_left(each: int) -> float:
            residual = self.buses.residual(int(np.searchsorted(signatures.tested, each)), missing)
            return float(np.linalg.norm(residual) / signatures.strength[each])

        exact = np.zeros(len(overlap))
        exact[alike] = overlap[alike] * share_left(row) / [share_left(each) for each in alike]
        return signatures.look_alikes(row, exact, score)
