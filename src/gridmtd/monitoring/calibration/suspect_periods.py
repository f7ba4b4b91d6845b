"""Which periods of a history are kept out of the fit, going by the monitor's events."""

from collections.abc import Iterable

import numpy as np

from gridmtd.arrays import Flags
from gridmtd.monitoring.calibration.history_fits import Snapshots, poor_fits
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import Event

SUSPECT_CAUSES = ("attack", "ambiguous")
_FOLLOWED = ("tap", "shunt")  # the monitor goes on with these, and so does the fit
_ONSET_DOUBT = 3  # snapshots that an event's ends can be off by, so too few to count as clean
_AS_STRONG = 0.7  # of the strongest event's score for each snapshot, to be left out along with it


def attacks(events: Iterable[Event]) -> list[Event]:
    """The events that are attacks, or may be."""
    return [event for event in events if event.found.cause in SUSPECT_CAUSES]


def during(events: Iterable[Event], excluded: Flags) -> Flags:
    """The snapshots that are `excluded`, and those of some events."""
    flags = excluded.copy()
    for event in events:
        flags[event.first - 1 : event.last] = True
    return flags


def poor_fits_beside_attacks(
    on_file: EstimatorOptions, snapshots: Snapshots, events: list[Event], count: int
) -> Flags | bool:
    """Where attacks span most of the history, the snapshots that fit the file's data poorly.

    An attack that comes and goes has no sharp ends. What it leaves outside its event could be most
    of what is fitted, and would then be learnt.
    """
    spanned = during(attacks(events), np.zeros(count, dtype=bool))
    return bool(2 * spanned.sum() > count) and poor_fits(on_file, snapshots, count)


def excluded_next(events: list[Event], excluded: Flags) -> Flags:
    """Leave out the strongest of the lasting events that were still fitted.

    A fault pulls the fit its way, so clean periods show it reversed, but more weakly. An attack
    is left out however long it lasts, and other faults only while half of the history remains.
    """
    lasting = [
        event for event in events if event.found.score and event.found.cause not in _FOLLOWED
    ]
    fitted_ones = [e for e in lasting if excluded[e.first - 1 : e.last].mean() < 0.5]
    strengths = [(e.found.score or 0) / np.sqrt(e.last - e.first + 1) for e in fitted_ones]
    least = _AS_STRONG * max(strengths, default=0)
    worst = [e for e, strength in zip(fitted_ones, strengths, strict=True) if strength >= least]
    excluded = during(attacks(e for e in lasting if e in worst or e not in fitted_ones), excluded)
    if excluded.mean() > 0.5 and np.sum(~excluded) <= _ONSET_DOUBT:
        return np.ones_like(excluded)
    return more if (more := during(worst, excluded)).mean() <= 0.5 else excluded
