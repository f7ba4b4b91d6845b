"""Whether a wrong status or a stuck device explains a tracked event as well as its own filter."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit, PastFit
from gridmtd.monitoring.faults.diagnosis import lost_meters
from gridmtd.monitoring.faults.hypotheses import (
    MOST_FLOW_ERROR,
    Hypothesis,
    flow_error_score,
    status_errors,
    stuck_devices,
)
from gridmtd.monitoring.faults.setting_faults import tie_margins
from gridmtd.monitoring.sequential.matched_filters import MatchedFilters, explained
from gridmtd.monitoring.sequential.setting_tracks import SettingStep
from gridmtd.monitoring.sequential.tracked_events import TrackedEvent

_EARLIER, _SUPPORT = 3, 0.1  # so many snapshots before the onset must show this share of a device
_LEAST_SHARE = 0.75  # of what the filter explains, which a status or a device must explain too


def network_cause(
    fitter: Fitter,
    track: TrackedEvent,
    recent: Sequence[tuple[int, PastFit]],
    stuck: Mapping[int, float],
) -> Hypothesis | None:
    """The best, on the `recent` numbered snapshots, which are all in one configuration.

    A device is stuck from the start of its move, so it must fit them all, while an attack may begin
    at any time. `stuck` has the ratios at which devices were found before. Taps and banks are
    switched every day, so one that explains the event must be beaten outright.
    """
    since = [fitter.restored(past) for number, past in recent if number >= track.first]
    earlier = [past for number, past in recent if number < track.first]
    whole, found = _explained_by(track.filter, since), None
    best = _LEAST_SHARE * whole
    most = MOST_FLOW_ERROR + bool(track.change)  # undoing one needs more
    if step := SettingStep.of(replace(track, change=None), linear := since[-1].linearisation):
        margin = float(tie_margins(linear.options.adjustable)[step.place])
        best = whole + margin if margin > 0 else best
    for hypothesis in _hypotheses(since, stuck):
        after = _refitted(fitter, hypothesis, since)
        before = _refitted(fitter, hypothesis, earlier) if hypothesis.cause == "device" else []
        if after is None or before is None:
            continue
        if _explained_by(track.filter, after) > (1 - _LEAST_SHARE) * whole:
            continue  # it is the cause of another fault
        gain = _gain(since, after)
        expected = _SUPPORT * gain * len(before) / len(after)
        if len(before) >= _EARLIER and _gain(map(fitter.restored, earlier), before) < expected:
            continue
        if (
            gain > best
            and max(flow_error_score(some, hypothesis.row) for some in (before, after)) < most
        ):
            best, found = gain, hypothesis
    return found


def _hypotheses(snapshots: Sequence[Fit], stuck: Mapping[int, float]) -> list[Hypothesis]:
    """Those that the mean readings and the mean residual suggest."""
    latest, count = snapshots[-1], len(snapshots)
    missing = latest.linearisation.configuration.missing
    alike = [f.projected for f in snapshots if f.linearisation.configuration.missing == missing]
    residual, values = np.mean(alike, axis=0), np.array([fit.values for fit in snapshots])
    read = (~np.isnan(values)).sum(axis=0)
    values = np.where(read, np.nansum(values, axis=0) / np.maximum(read, 1), np.nan)
    return [
        *status_errors(latest, values, residual, count),
        *stuck_devices(latest, residual, stuck.items(), count),
    ]


def _explained_by(index: int, snapshots: Sequence[Fit]) -> float:
    each = [f.linearisation.derived(MatchedFilters).evidence(f.projected) for f in snapshots]
    return float(explained(np.sum([evidence[:, index] for evidence in each], axis=0)))


def _gain(snapshots: Iterable[Fit], others: Sequence[Fit]) -> float:
    """How far the snapshots' statistics fall, in all, in another configuration."""
    pairs = zip(snapshots, others, strict=True)
    return float(
        sum(a.residual @ a.residual - b.residual @ b.residual - lost_meters(a, b) for a, b in pairs)
    )


def _refitted(
    fitter: Fitter, hypothesis: Hypothesis, fits: Sequence[Fit | PastFit]
) -> list[Fit] | None:
    """The snapshots in another configuration; None unless all of them can be estimated there."""
    again = fitter.fit_each(hypothesis.configuration, np.array([fit.values for fit in fits]))
    return [fit for fit in again if fit] if all(again) else None
