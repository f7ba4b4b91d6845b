"""What a user should know of a calibration before relying on it."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gridmtd.arrays import Flags
from gridmtd.errors import listed
from gridmtd.model.corrections import Corrections
from gridmtd.model.result import Record
from gridmtd.model.units import meter_label
from gridmtd.monitoring.calibration.parameter_estimator import FAR_SIGMAS
from gridmtd.monitoring.calibration.suspect_periods import SUSPECT_CAUSES
from gridmtd.monitoring.options import EstimatorOptions

_FAR_CHANCE, _NAMED_SIGMAS = 1e-6, 3.0  # for the errors together, and for those then named
_POOR_FIT = 1.15
_NOISIER = 1.25  # times the stated σ, at which the stated figure is worth mending
NOTHING_LEARNT = (
    "Nothing was learnt, since the whole history looks attacked: this calibration holds only the "
    "stated errors. Check the moves and the statuses, or give a history that is known to be clean."
)


def _names(options: EstimatorOptions, meters: Flags) -> str:
    columns = np.flatnonzero(meters).tolist()
    return listed((options.points.label(options.grid, column) for column in columns), 5)


def dispute_notice(stated: EstimatorOptions, disputed: Flags) -> str:
    """For protected meters that the fit has made agree with the rest by an unlikely error."""
    return (
        f"The other readings contradict the protected meter {_names(stated, disputed)} throughout, "
        f"by far more than the {stated.errors.meter_percent:g}% of --meter-error or a usual "
        "offset. They are false unless that meter has failed, so test it on site."
    )


def meter_notices(stated: EstimatorOptions, learnt: EstimatorOptions, far_off: Flags) -> list[str]:
    """`far_off` are the meters whose offsets are too large to be learnt."""
    notices, noisy = [], learnt.points.sigma > _NOISIER * stated.points.sigma
    if far_off.any():
        notices.append(
            f"The offset of {_names(stated, far_off)} is far larger than the other meters', so it "
            "is taken for a fault and is not corrected. Test that meter on site."
        )
    if noisy.any():
        most = (learnt.points.sigma / stated.points.sigma).max()
        notices.append(
            f"The noise of {_names(stated, noisy)} is up to {most:.2g} times as large as stated. "
            "The tests allow for that, and are less sharp there."
        )
    return notices


def settings_notice(moved: Sequence[Record]) -> str:
    return (
        f"The history has {listed((each['setting'] for each in moved), 5)} at other positions than "
        "were stated. They were estimated, and the corrections hold at any position. To give the "
        "positions in the readings makes the tests sharper."
    )


def _far_off(corrections: Corrections, prior: float) -> list[int]:
    """The rows of the reactances that the prior cannot account for, singly or together.

    The learnt errors' squares, in the prior's σ, add up to about chi-square. Its degrees of freedom
    are the shares of the prior's variance that the history has removed.
    """
    if not prior:
        return []
    errors, draws = abs(corrections.branches[0]) / prior, corrections.branch_draws[0] / prior
    degrees = 1 + np.clip(1 - np.mean(draws**2, axis=1), 0, 1).sum()
    together = errors @ errors > special.chdtri(degrees, _FAR_CHANCE)
    count = np.sum(errors > (_NAMED_SIGMAS if together else FAR_SIGMAS))
    return [int(row) for row in np.argsort(-errors)[:count]]


def _place(attack: Record) -> str:
    if buses := attack["suspect_buses"]:
        return f"bus {buses[0]}"
    if meters := attack["suspect_meters"]:
        return meter_label(meters[0])
    return listed(f"branch {each}" for each in attack["suspect_branches"][:1]) or "no one place"


def fit_warnings(
    stated: EstimatorOptions, corrections: Corrections, events: Sequence[Record], misfit: float
) -> list[str]:
    warnings = []
    if attacks := [event for event in events if event["cause"] in SUSPECT_CAUSES]:
        places = (f"{e['first']} to {e['last']} ({_place(e)})" for e in attacks)
        warnings.append(
            f"The history looks attacked in snapshots {listed(places, 3)}. Rely on this "
            "calibration only if the rest is known to be clean."
        )
    if far := _far_off(corrections, stated.errors.model):
        labels = listed((stated.grid.branch_label(row + 1) for row in far), 3)
        warnings.append(
            f"The reactance of {labels} is far more than {stated.errors.model_percent:g}% off. "
            "Unless the file is that wrong, a move that --plan lacks, a stuck device or an attack "
            "has been learnt as branch data."
        )
    if misfit > _POOR_FIT:
        warnings.append(
            f"The history still does not fit: the noise looks {np.sqrt(misfit):.2g} times as large "
            "as stated. Check the meters' σ, the moves and the statuses."
        )
    return warnings
