"""From verdicts to events. What one snapshot shows is an event at once; the rest is summed."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridmtd.algebra.missing_rows import MissingRows
from gridmtd.arrays import Floats
from gridmtd.model.result import Record
from gridmtd.monitoring.checking.checker import Checker
from gridmtd.monitoring.checking.verdict import Verdict
from gridmtd.monitoring.estimation.linearisation import Fit, Linearisation
from gridmtd.monitoring.faults.diagnosis import Diagnosis, meter_errors
from gridmtd.monitoring.faults.suspect_records import change_text, meter_record
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.events import EventLog, Observation
from gridmtd.monitoring.sequential.evidence import Channels, RunningSums, bus_channels
from gridmtd.monitoring.sequential.tracked_events import Track, meter_observation

_MOST_TRACKS = 12  # more at once is no set of faults, but a model that does not fit
_JUDGED = 48  # snapshots on which a switched line or a stuck device is weighed
_JUDGED_AT = (2, 4, 8, 16)  # a track's ages at which that is done again
_LEAK = 0.15  # of what a linearised cause explains, which may be left beside it in the residual
_RELATED = 0.05  # the correlation with a new event's cause at which a channel's past is dropped
_MISFIT = "the readings do not fit the model, and no few buses, meters or branches explain it"


class Watch:
    """Takes the verdicts of its own `checker`, in time order."""

    def __init__(
        self,
        options: EstimatorOptions,
        false_event_every: int,
        on_event: Callable[[Record], object] | None = None,
    ) -> None:
        self._options, self.log = options, EventLog(on_event)
        channels = bus_channels(options) + len(options.points)
        self._sums = RunningSums(channels)
        self.level = self._sums.level(channels, false_event_every)
        self.checker = Checker(options, gross_sigmas=self.level)
        self._fitter = self.checker.fitter({})
        self._tracks: list[Track] = []
        self._recent = deque[tuple[int, Fit]](maxlen=_JUDGED)
        self._stuck: dict[int, float] = {}  # the ratio that each device was last found stuck at
        self._spans: dict[tuple[Linearisation, int, int | None], Floats] = {}

    def see(self, verdict: Verdict) -> float | None:
        """The largest score in this snapshot, or None if it has no evidence."""
        self.log.tick(verdict.snapshot.time)
        if verdict.implausible or verdict.statistic is None:
            cause = "readings" if verdict.implausible else verdict.status
            self.log.report(Observation(cause, verdict.problem))
            return None
        assert verdict.fit
        for column, error in verdict.wild_errors.items():
            self.log.report(meter_observation([meter_record(self._options, column, error)]))
        if verdict.diagnosis:
            self._report_mended(verdict.diagnosis, verdict)
        return self._sum(verdict.fit)

    def _report_mended(self, found: Diagnosis, verdict: Verdict) -> None:
        options = self._options
        for change in found.changes:
            rows = [each.row + 1 for each in (change, *found.ties)]
            text = change_text(options, change)
            self.log.report(Observation("topology", text, suspect_branches=rows, mw=change.mw))
        errors = meter_errors(found.fit, verdict.snapshot.values, list(found.meters)).tolist()
        for column, error in zip(found.meters, errors, strict=True):
            if abs(error) > self.level * options.points.sigma[column]:  # else it may be chance
                self.log.report(meter_observation([meter_record(options, column, error)]))
        if (verdict.misfit or 0) > 1 and found.cause == "unexplained" and not self._tracks:
            self.log.report(Observation("unexplained", _MISFIT))

    def _sum(self, fit: Fit) -> float:
        linear, sums = fit.linearisation, self._sums
        channels = linear.derived(Channels)
        if self._recent and not _same_grid(self._recent[-1][1].linearisation, linear):
            self._recent.clear()
            self._tracks = [track for track in self._tracks if not track.change]  # they change size
        self._recent.append((self.log.now, fit))

        left, highest = fit.projected, 0.0
        for track in self._tracks:  # each sees what the older ones leave
            if track.follow(channels.evidence(left)):
                if track.age in _JUDGED_AT and (track.change or track.age <= len(self._recent)):
                    self._judge(track)
                track.event = self.log.update(track.event, track.observation(linear))
            highest = max(highest, track.event.found.score or 0)
            left = self._without(track, fit, left)
        sums.add(self.log.now, channels.evidence(left, self._doubt(fit, left)))
        self._tracks = [track for track in self._tracks if not track.ended]

        channel, score = sums.peak()
        highest = max(highest, score)
        while score > self.level:
            if len(self._tracks) >= _MOST_TRACKS:
                self.log.report(Observation("unexplained", _MISFIT))
                break
            left = self._raise(channel, fit, left)
            channel, score = sums.peak()
        return highest

    def _raise(self, channel: int, fit: Fit, left: Floats) -> Floats:
        linear, channels = fit.linearisation, fit.linearisation.derived(Channels)
        first, evidence = self._sums.onset(channel)
        self._tracks.append(track := Track(self._options, evidence, channel, first))
        self._judge(track)
        track.event = self.log.report(track.observation(linear), first)
        related = channels.correlations(self._span(track, linear)) > _RELATED
        self._sums.forget(np.r_[channels.index[related], track.channels])
        left = self._without(track, fit, left)
        self._sums.amend(channels.evidence(left, self._doubt(fit, left)))
        return left

    def _judge(self, track: Track) -> None:
        track.judge(self._fitter, self._recent, self._stuck)
        if track.change and track.change.ratio is not None:
            self._stuck[track.change.row] = track.change.ratio

    def _span(self, track: Track, linear: Linearisation) -> Floats:
        """Orthonormal rows that span the residuals that a track's cause can leave."""
        key = linear, track.channel, track.change.row if track.change else None
        if key not in self._spans:
            if len(self._spans) > 4 * _MOST_TRACKS:
                self._spans.clear()
            patterns = np.vstack(track.patterns(linear))
            self._spans[key] = _orthonormal(linear.estimator.solver.solve(patterns)[1])
        return self._spans[key]

    def _without(self, track: Track, fit: Fit, residual: Floats) -> Floats:
        span, missing = self._span(track, fit.linearisation), fit.missing
        if abs(span[:, missing]).max(initial=0) > 1e-3:
            gaps = MissingRows(fit.linearisation.estimator.solver, np.tile(missing, (len(span), 1)))
            span = _orthonormal(gaps.solve(span)[1])
        return np.asarray(residual - span @ residual @ span)

    def _doubt(self, fit: Fit, left: Floats) -> Floats | None:
        return _LEAK * abs(fit.projected - left) if self._tracks else None


def _same_grid(one: Linearisation, other: Linearisation) -> bool:
    return replace(one.configuration, missing=other.configuration.missing) == other.configuration


def _orthonormal(rows: Floats) -> Floats:
    if not rows.any():
        return rows[:0]
    rows = rows[(sizes := np.linalg.norm(rows, axis=1)) > 1e-6]
    _, values, basis = np.linalg.svd(rows / sizes[sizes > 1e-6, None], full_matrices=False)
    return np.asarray(basis[values > 1e-3])
