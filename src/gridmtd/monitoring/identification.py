"""After an alarm: which buses or meters explain the residual, and what the true state was."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special

from gridmtd.algebra.least_squares import LeastSquares
from gridmtd.arrays import Floats, Ints, Sparse
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.signatures import Signatures
from gridmtd.model.meters import meter_name
from gridmtd.stealth.equations import StealthEquations

_MOST_BUSES, _MOST_METERS = 30, 3
_CACHED_CELLS = 500_000
_DOUBT = 1e-3  # the chance that noise alone adds a second suspect
_MARGIN = 4.0  # in the chi-square statistic: a likelihood ratio of about 7


@dataclass(frozen=True, eq=False)
class _Fit:
    """Some rows of a dictionary, likeliest first, and the statistic that they leave."""

    rows: list[int]
    sizes: Floats
    scores: Floats
    residuals: Floats  # of each row
    left: float


class _Suspects:
    """What a unit of each possible cause adds to the readings, and the residual that it leaves."""

    def __init__(self, solver: LeastSquares, atoms: Sparse, strength: Floats, most: int) -> None:
        self.atoms, self.strength, self.most = atoms, strength, most
        self.residual = lru_cache(_CACHED_CELLS // atoms.shape[1])(
            lambda row: solver.solve(atoms[[row]].toarray())[1][0]
        )


class Identifier:
    def __init__(self, signatures: Signatures, alarm: AlarmRule) -> None:
        self._signatures, self._network = signatures, signatures.network
        self._alarm = alarm
        self._meters, solver = signatures.observability.meters, signatures.estimator.solver
        nodes = signatures.distinct_nodes
        self._buses = _Suspects(
            solver, signatures.rows[nodes], signatures.strength[nodes], _MOST_BUSES
        )
        errors = sparse.eye_array(len(self._meters), format="csr")
        redundancy = solver.residual_norms(errors)
        self._faults = _Suspects(
            solver, errors, np.where(redundancy > 1e-5, redundancy, 0), _MOST_METERS
        )
        self._price = float(special.chdtri(1, _DOUBT / len(self._meters)))  # of one more suspect

    def explain(self, weighted: Floats, residual: Floats, threshold: float) -> dict[str, Any]:
        """The keys that a snapshot gains when it raises an alarm."""
        unit = np.sqrt(threshold) if self._alarm.noiseless else 1.0
        attack, fault = (
            self._pursue(kind, residual / unit) for kind in (self._buses, self._faults)
        )
        lead = fault.left - attack.left + self._price * (len(fault.rows) - len(attack.rows))
        if not (attack.rows and fault.rows):
            cause = "attack" if attack.rows else "meter" if fault.rows else "unexplained"
        else:
            cause = "attack" if lead > _MARGIN else "meter" if lead < -_MARGIN else "ambiguous"
        found: dict[str, Any] = {"cause": cause}
        if cause in ("attack", "ambiguous"):
            suspects = self._suspects(attack, unit)
            found |= {
                "suspect_buses": [each["bus"] for each in suspects],
                "suspects": suspects,
                "recovered": self._recovered(weighted),
            }
        if cause in ("meter", "ambiguous"):
            found["suspect_meters"] = [
                {
                    "meter": meter_name(self._meters.grid, int(self._meters.slot[row])),
                    "error_mw": float(size * unit * self._meters.sigma_mw[row]),
                }
                for row, size in zip(fault.rows, fault.sizes, strict=True)
            ]
        return found

    def _pursue(self, kind: _Suspects, residual: Floats) -> _Fit:
        """Orthogonal least squares: add the row that explains most, then drop the needless."""
        atoms, strength, chosen = kind.atoms, kind.strength, list[int]()
        columns, left, room = [], residual, strength**2
        basis = np.zeros((0, len(residual)))
        level = special.chdtri(1, self._alarm.alpha / max(len(strength), 1))
        while len(chosen) < kind.most and (usable := room > 1e-9 * strength**2).any():
            gain = np.where(usable, (atoms @ left) ** 2 / np.where(usable, room, 1), 0)
            if gain[row := int(gain.argmax())] < (self._price if chosen else 0.8 * level):
                break
            chosen.append(row)
            columns.append(fresh := kind.residual(row))
            for _ in range(2):
                fresh = fresh - basis @ fresh @ basis
            basis = np.vstack([basis, fresh := fresh / np.linalg.norm(fresh)])
            left, room = left - (left @ fresh) * fresh, room - (atoms @ fresh) ** 2
        while chosen:
            matrix = np.array(columns)
            inverse = np.linalg.pinv(matrix.T)
            sizes = inverse @ residual
            scores = abs(sizes) / np.linalg.norm(inverse, axis=1)
            if len(chosen) == 1 or scores.min() ** 2 >= self._price:
                order, left = np.argsort(-scores, kind="stable"), residual - sizes @ matrix
                rows = [chosen[index] for index in order]
                return _Fit(rows, sizes[order], scores[order], matrix[order], float(left @ left))
            del chosen[scores.argmin()], columns[scores.argmin()]
        return _Fit([], np.zeros(0), np.zeros(0), basis, float(residual @ residual))

    def _suspects(self, fit: _Fit, unit: float) -> list[dict[str, Any]]:
        """Each suspect, with the buses whose attacks would look the same: any one could be it."""
        signatures, bus_id = self._signatures, self._network.bus_id
        label, suspects = signatures.stealth.look_alike, []
        for index, node in enumerate(signatures.distinct_nodes[fit.rows]):
            alike = np.flatnonzero((label == label[node]) & (signatures.strength > 0))
            overlap = np.asarray(signatures.rows @ fit.residuals[index])[alike]
            biases = unit * fit.sizes[index] * overlap / signatures.strength[alike] ** 2
            suspects += [
                {
                    "bus": int(bus_id[alike[place]]),
                    "bias_rad": float(biases[place]),
                    "score": float(fit.scores[index]),
                    "looks_like": np.delete(bus_id[alike], place).tolist(),
                }
                for place in np.argsort(abs(biases).round(9), kind="stable")
            ]
        return suspects

    def _recovered(self, weighted: Floats) -> list[dict[str, Any]]:
        """The fit of state and attack together, for the buses where it is the only one.

        A stealthy bias can be added to any fit, so only differences between tied buses are known.
        """
        signatures, network = self._signatures, self._network
        fit = signatures.joint.solve(weighted[None])[0][0]
        bias, reference = np.zeros(network.nodes), network.reference[network.island]
        bias[signatures.visible_nodes] = fit[network.states :]
        true = signatures.estimator.angles(fit[None, : network.states])[0] - bias + bias[reference]
        tied = signatures.stealth.tied
        anchor = np.where(tied == tied[reference], reference, tied)
        known = self._state_ties == self._state_ties[reference]
        columns = (network.bus_id, bias - bias[anchor], network.bus_id[anchor], true, known)
        rows = zip(*(each[np.bincount(tied)[tied] > 1].tolist() for each in columns), strict=True)
        return [
            {
                "bus": bus,
                "bias_rad": rad,
                "relative_to": base,
                "true_angle_rad": angle if ok else None,
            }
            for bus, rad, base, angle, ok in rows
        ]

    @cached_property
    def _state_ties(self) -> Ints:
        stealth = self._signatures.stealth
        return StealthEquations(stealth.observability, stealth.known, stealth.ratios).tied
