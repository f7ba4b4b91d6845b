"""Testing a user's readings, snapshot by snapshot."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.detection.detector import AlarmRule
from gridmtd.detection.signatures import Signatures
from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.model.readings import Batch
from gridmtd.model.result import Records, Result
from gridmtd.model.spool import Spool
from gridmtd.monitoring.identification import Identifier
from gridmtd.power.observability import Observability
from gridmtd.progress import announce
from gridmtd.stealth.equations import StealthEquations

_COLUMNS = "row time status alarm statistic threshold meters_used cause suspect_buses problem"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check(Result):
    """A verdict on each snapshot of some readings.

    Attributes
    ----------
    case : str
        The grid's name.
    detector : str
        The test.
    alpha : float
        Its false alarm rate.
    alarms, unanswered : int
        How many snapshots raised an alarm, and how many could not be tested.
    stealthy_dimension : int or None
        With all the file's meters; None if they are too few.
    exposed_buses : tuple of int
        Likewise.
    notices : tuple of str
        What was not modelled or not used.
    buses : tuple of int
        The order of each snapshot's `angles_rad`.
    snapshots : sequence of dict
        A record for each, kept on disk if there are many.
    """

    case: str
    detector: str
    alpha: float
    alarms: int
    unanswered: int
    stealthy_dimension: int | None
    exposed_buses: tuple[int, ...]
    notices: tuple[str, ...]
    buses: tuple[int, ...]
    snapshots: Spool

    def tables(self) -> dict[str, Records]:
        def flat(snapshot: dict[str, Any]) -> dict[str, Any]:
            return {key: snapshot[key] for key in _COLUMNS.split()} | {
                "biases_rad": [each["bias_rad"] for each in snapshot["suspects"]],
                "suspect_meters": [each["meter"] for each in snapshot["suspect_meters"]],
            }

        return {"snapshots": self.snapshots.viewed(flat)}

    def _headline(self) -> str:
        return f"{self.case}: {self.alarms} alarms in {len(self.snapshots)} snapshots"


class _Pattern:
    """The snapshots in which the same meters are out."""

    def __init__(self, meters: Meters, ratios: Floats, known: Floats, alarm: AlarmRule) -> None:
        self._detector = alarm.detector_for(Signatures(Observability(meters), ratios, known))

    @cached_property
    def _identifier(self) -> Identifier:
        return Identifier(self._detector.signatures, self._detector.alarm)

    def verdicts(self, values_mw: Floats) -> Iterator[dict[str, Any]]:
        detector = self._detector
        estimator = detector.signatures.estimator
        estimate = estimator.estimate(weighted := values_mw / estimator.meters.sigma_mw)
        weighted, residual = weighted - estimator.offset, estimate.residual
        statistics, thresholds = (each.tolist() for each in detector.test(weighted, residual))
        for index, angles in enumerate(estimate.angle_rad.round(12).tolist()):
            if not detector.curve.degrees_of_freedom:
                problem = "these meters and this move leave the detector nothing to test"
                yield {"status": "untestable", "problem": problem, "angles_rad": angles}
                continue
            statistic, threshold = statistics[index], thresholds[index]
            alarm = statistic > threshold
            yield {
                "status": "alarm" if alarm else "clear",
                "alarm": alarm,
                "statistic": statistic,
                "threshold": threshold,
                "angles_rad": angles,
            } | (
                self._identifier.explain(weighted[index], residual[index], threshold)
                if alarm
                else {}
            )


def check_readings(
    meters: Meters,
    batches: Iterable[Batch],
    ratios: Floats,
    known: Floats,
    alarm: AlarmRule,
    notices: tuple[str, ...],
) -> Check:
    """Test batches of readings that have a column for each of `meters`."""

    @lru_cache(maxsize=8)
    def pattern(present: bytes) -> _Pattern:
        return _Pattern(meters.subset(np.frombuffer(present, dtype=bool)), ratios, known, alarm)

    snapshots, outcomes = Spool(), Counter[bool | None]()
    for batch in batches:
        announce(f"Checking snapshot {len(snapshots) + 1:,}")
        present = ~np.isnan(batch.values_mw)
        groups: dict[bytes, list[int]] = {}
        for index, mask in enumerate(present):
            groups.setdefault(mask.tobytes(), []).append(index)
        verdicts: dict[int, dict[str, Any]] = {}
        for key, rows in groups.items():
            try:
                found = pattern(key).verdicts(batch.values_mw[rows][:, present[rows[0]]])
                verdicts.update(zip(rows, found, strict=True))
            except NoAnswerError as error:
                status = "unobservable" if error.element == "bus" else "failed"
                verdicts.update({row: {"status": status, "problem": str(error)} for row in rows})
        for index, used in enumerate(present.sum(axis=1).tolist()):
            blank = _blank(batch.rows[index], batch.times[index], used)
            snapshots.append(snapshot := blank | verdicts[index])
            outcomes[snapshot["alarm"]] += 1

    observability, network = Observability(meters), meters.grid.network
    stealth = (
        None
        if observability.unobservable(ratios).size
        else StealthEquations(observability, ratios, known)
    )
    return Check(
        case=meters.grid.name,
        detector=alarm.detector,
        alpha=alarm.alpha,
        buses=tuple(network.bus_id.tolist()),
        alarms=outcomes[True],
        unanswered=outcomes[None],
        stealthy_dimension=stealth.dimension if stealth else None,
        exposed_buses=tuple(sorted(network.bus_id[~stealth.protected].tolist())) if stealth else (),
        snapshots=snapshots,
        notices=notices,
    )


def _blank(row: int, time: str, meters_used: int) -> dict[str, Any]:
    return (
        {"row": row, "time": time or None, "meters_used": meters_used}
        | dict.fromkeys(("status", "alarm", "statistic", "threshold", "cause", "problem"))
        | dict.fromkeys(("suspect_buses", "suspects", "suspect_meters", "recovered"), ())
        | {"angles_rad": None}
    )
