"""Which buses or meters explain a residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Flags, Floats, Ints, Sparse
from gridmtd.detection.dc_signatures import DcSignatures
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.signatures import Signatures
from gridmtd.model.result import Record
from gridmtd.power.cache import Cache

MARGIN = 4.0  # in the chi-square statistic: a likelihood ratio of about 7
_MOST_BUSES, _MOST_METERS = 30, 3
_CACHED_CELLS = 500_000
_DOUBT = 1e-3  # the chance that noise alone adds a second suspect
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
    """`cost` is the statistic that the better cause leaves, plus a price for each suspect."""

    cause: str  # attack, meter, ambiguous or unexplained
    attack: Suspects
    fault: Suspects
    cost: float
    doubt: float  # how far that may be off, beside a large attack or much that is unexplained


class Causes:
    """What a unit of each possible cause adds to the readings, and the residual that it leaves."""

    def __init__(self, signatures: Signatures, atoms: Sparse, strength: Floats, most: int) -> None:
        self.atoms, self.strength, self.most = atoms, strength, most
        self._solver = signatures.estimator.solver
        self._residuals = Cache(_CACHED_CELLS // atoms.shape[1])
        drift = np.asarray(atoms @ signatures.drift.T)
        self.variance = strength**2 + (drift**2).sum(axis=1) / max(drift.shape[1], 1)

    def residual(self, row: int, missing: Flags) -> Floats:
        whole: Floats = self._residuals.get(
            row, lambda: self._solver.solve(self.atoms[row : row + 1].toarray())[1][0]
        )
        if not abs(whole[missing]).max(initial=0) > 0.01 * self.strength[row]:
            return np.where(missing, 0, whole)
        return np.asarray(MissingRows(self._solver, missing[None]).solve(whole[None])[1][0])


class Identifier:
    """The first `meters` rows of the residual are those that can be faulty."""

    def __init__(self, signatures: Signatures, alarm: AlarmRule, meters: int) -> None:
        self._signatures, self._alarm, self._meters = signatures, alarm, meters
        self._curvature = 0 if isinstance(signatures, DcSignatures) else _CURVATURE
        self.price = float(special.chdtri(1, _DOUBT / max(meters, 1)))  # of one more suspect

    @cached_property
    def buses(self) -> Causes:
        signatures, rows = self._signatures, self._signatures.tested
        return Causes(signatures, signatures.rows[rows], signatures.strength[rows], _MOST_BUSES)

    @cached_property
    def meters(self) -> Causes:
        redundancy = self._signatures.estimator.solver.redundancy
        errors = sparse.eye_array(self._meters, len(redundancy), format="csr")
        strength = np.sqrt(redundancy * (redundancy > _LEAST_REDUNDANCY))[: self._meters]
        return Causes(self._signatures, errors, strength, _MOST_METERS)

    def explain(self, residual: Floats, missing: Flags, alarmed: bool) -> Explanation:
        """Fit the residual with attacks, and with errors on meters, and weigh the two."""
        attack, fault = (
            self._pursue(kind, residual, missing, alarmed) for kind in (self.buses, self.meters)
        )
        as_attack, as_fault = (each.left + self.price * len(each.rows) for each in (attack, fault))
        if not (attack.rows and fault.rows):
            cause = "attack" if attack.rows else "meter" if fault.rows else "unexplained"
        elif abs(as_attack - as_fault) <= MARGIN:
            cause = "ambiguous"
        else:
            cause = "attack" if as_attack < as_fault else "meter"
        cost = min(as_attack, as_fault)
        doubt = self._curvature * attack.first_gain + _UNEXPLAINED * max(cost - len(residual), 0)
        return Explanation(cause, attack, fault, cost, doubt)

    def _pursue(self, kind: Causes, residual: Floats, missing: Flags, alarmed: bool) -> Suspects:
        """Orthogonal least squares: add the row that explains most, then drop the needless.

        Among meters, the first is that with the largest normalised residual.
        """
        atoms, strength, chosen = kind.atoms, kind.strength, list[int]()
        columns, left, room = [], residual, strength**2
        basis, first_gain, price = np.zeros((0, len(residual))), 0.0, self.price
        level = _FIRST_LEVEL * special.chdtri(1, self._alarm.alpha / max(len(strength), 1))
        while len(chosen) < kind.most and (usable := room > 1e-9 * strength**2).any():
            spread = np.where(usable, room + kind.variance - strength**2, np.inf)
            gain = (atoms @ left) ** 2 / spread
            if gain[row := int(gain.argmax())] < (level if alarmed and not chosen else price):
                break
            if not chosen:
                first_gain = float(gain[row])
                price = max(price, self._curvature * first_gain)
            chosen.append(row)
            columns.append(fresh := kind.residual(row, missing))
            for _ in range(2):
                fresh = fresh - basis @ fresh @ basis
            basis = np.vstack([basis, fresh := fresh / np.linalg.norm(fresh)])
            left, room = left - (left @ fresh) * fresh, room - (atoms @ fresh) ** 2
        while chosen:
            matrix = np.array(columns)
            inverse = np.linalg.pinv(matrix.T) if len(chosen) > 1 else matrix / np.sum(matrix**2)
            sizes = inverse @ residual
            scores = abs(sizes) / np.linalg.norm(inverse, axis=1)
            if len(chosen) == 1 or scores.min() ** 2 >= price:
                order, left = np.argsort(-scores, kind="stable"), residual - sizes @ matrix
                rows, found = (
                    [chosen[i] for i in order],
                    (sizes[order], scores[order], matrix[order]),
                )
                return Suspects(rows, *found, float(left @ left), first_gain, missing)
            del chosen[scores.argmin()], columns[scores.argmin()]
        none = np.zeros(0)
        return Suspects([], none, none, basis, float(residual @ residual), 0.0, missing)

    def bus_records(self, attack: Suspects, unit: float) -> list[Record]:
        """Each suspect, with the buses whose attacks would look the same: any one could be it."""
        signatures, found = self._signatures, dict[int, Record]()
        for index, row in enumerate(signatures.tested[attack.rows].tolist()):
            overlap, score = signatures.rows @ attack.residuals[index], float(attack.scores[index])
            overlap *= signatures.strength[row] ** 2 / overlap[row]  # which gaps make other than 1
            alike = self._look_alikes(row, overlap, score, attack.missing)
            buses = signatures.network.bus_id[signatures.nodes[alike]].tolist()
            biases = unit * attack.sizes[index] * overlap[alike] / signatures.strength[alike] ** 2
            for place in np.argsort(abs(biases).round(9), kind="stable").tolist():
                record = {"bus": buses[place], "bias_rad": float(biases[place]), "score": score}
                others = buses[:place] + buses[place + 1 :]
                found.setdefault(buses[place], record | {"looks_like": others})
        return list(found.values())

    def _look_alikes(self, row: int, overlap: Floats, score: float, missing: Flags) -> Ints:
        """Gaps shorten each signature by its own share, so the likely ones are measured again."""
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
