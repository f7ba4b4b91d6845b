"""The run's own noise in the detector: measuring it, allowing for it, and telling of it."""

from dataclasses import replace

import numpy as np

from gridmtd.arrays import Floats
from gridmtd.monitoring.estimation.fitting import Fitter
from gridmtd.monitoring.estimation.linearisation import Fit
from gridmtd.monitoring.noise.measured_noise import HEAVY_TAIL, LARGEST_OUTLIER, NoiseAllowance
from gridmtd.monitoring.noise.serial_correlation import filter_correlations, sum_factor
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.sequential.detector_state import DetectorState
from gridmtd.monitoring.sequential.events import Observation
from gridmtd.monitoring.sequential.matched_filters import LASTING, WHITE, bus_filters
from gridmtd.power.settings import SettingKind

_STALE = 2.25  # times the variance that the calibration allows for
_TOLD_DRIFT = 0.05  # of the resistance
_LONGEST_OUTLIER = 2  # snapshots
# Wrong data is worst on the heaviest lines: so many times the variance that it gives most meters.
_WORST_WEAR = 4.0


def allowance(state: DetectorState, options: EstimatorOptions) -> NoiseAllowance:
    """Protected meters may be anywhere, so the calibrated correlation is that of the worse ones."""
    calibrated = float(np.quantile(options.noise.correlation, 0.75)) if options.noise else 0.0
    found = NoiseAllowance.of(state.spread, calibrated, state.compression.lag_sigmas)
    return replace(found, device_correlation=state.secret.trace.noise.correlation)


def may_be_bad_data(
    state: DetectorState, options: EstimatorOptions, first: int, score: float, threshold: float
) -> bool:
    """Whether a protected meter that is contradicted since `first` may have no attack behind it.

    Until the tails of the noise are known, it may be an outlier. And a steady misfit that most of
    the grid has adds up in a sum of L snapshots, as a variance in proportion to L.
    """
    count, length = state.log.now - first + 1, int(state.sums.lengths[-1])
    if not options.is_scheduled or score**2 > LARGEST_OUTLIER**2 * count:
        return False
    if count <= _LONGEST_OUTLIER and not (options.noise or state.found.tail):
        return True
    allowed = allowance(state, options).variance_of_mean(length) * length
    steady = (state.spread.longest / allowed - 1) / length
    return steady > 0 and score**2 < threshold**2 * (1 + _WORST_WEAR * steady * count)


def window_scores(state: DetectorState, fitter: Fitter) -> Floats:
    """Windows by filters, with the calibrated correlation allowed for."""
    return state.sums.scores(_correlations(fitter))


def peak(state: DetectorState, scores: Floats) -> tuple[int, float]:
    """The filter with the largest of the `window_scores`, and that against the run's noise."""
    sizes = abs(scores) / np.sqrt(np.reshape(state.spread.widening, (-1, 1)))
    return int(sizes.argmax() % sizes.shape[1]), float(sizes.max())


def widened(evidence: Floats, count: int, state: DetectorState, fitter: Fitter) -> Floats:
    """With the variance that it has as a part of a sum over `count` snapshots."""
    windows = state.sums.windows
    widening = np.interp(count, windows, np.broadcast_to(state.spread.widening, len(windows)))
    evidence = evidence.copy()
    evidence[WHITE] *= widening * sum_factor(count, _correlations(fitter))
    evidence[LASTING] *= np.sqrt(widening)
    return evidence


def with_spread_measured(state: DetectorState, fit: Fit, scores: Floats) -> DetectorState:
    """A calibration that no longer holds is an event, since the bounds have widened with it."""
    linear = fit.linearisation
    read = ~fit.missing[: len(linear.topology.columns)] & (linear.identifier.meters.strength > 0)
    of_meters = scores[:, bus_filters(linear.options) + linear.topology.columns[read]]
    spread = state.spread.after(state.sums.lengths, of_meters, abs(scores).max(axis=1))
    if not (linear.options.is_calibrated and np.max(spread.lasting) > _STALE):
        return replace(state, spread=spread)
    text = (
        f"the calibration is stale: all over the grid, the readings stray "
        f"{np.sqrt(np.max(spread.lasting)):.1f} times as far as it allows for. The tests are "
        "widened to match; calibrate again"
    )
    return replace(
        state, spread=spread, log=state.log.reported(Observation("unexplained", text))[0]
    )


def with_outliers_counted(
    state: DetectorState, fit: Fit, left: Floats, wild: Floats
) -> DetectorState:
    """`left` is what the tracked events leave, and `wild` each meter's error in σ if it is out."""
    if state.found.tail:
        return state
    linear, sizes = fit.linearisation, abs(wild)
    sizes[linear.topology.columns] += linear.normalised_residuals(left)
    outliers = state.outliers.after(
        state.log.now, sizes / np.sqrt(np.ravel(state.spread.widening)[0])
    )
    if not outliers.are_many(state.log.now):
        return replace(state, outliers=outliers)
    return replace(state, found=replace(state.found, since=state.log.now, tail=HEAVY_TAIL))


def noise_source(state: DetectorState, options: EstimatorOptions) -> str:
    """What the rate of false events rests on."""
    if np.max(state.spread.lasting) > _STALE or (state.found.tail and not options.noise):
        return "run"
    return "calibration" if options.noise else "stated"


def noise_notices(state: DetectorState, options: EstimatorOptions) -> list[str]:
    """What the run has had to allow for, which the user can mend or should know."""
    notices, widest = [], float(np.sqrt(np.max(state.spread.lasting)))
    if not options.is_calibrated and widest**2 > _STALE:
        notices.append(
            f"Sums of the readings stray {widest:.1f} times as far as independent noise of the "
            "stated σ would, so the tests and the bounds are widened. 'gridmtd calibrate' learns "
            "the noise."
        )
    if state.found.tail and not (options.noise and options.noise.tail.any()):
        notices.append(
            "The noise has outliers, so from the time that this showed a reading that is far off "
            "for only a snapshot or two is no event."
        )
    if state.compression.lag_sigmas:
        notices.append(
            f"{state.compression.share:.0%} of the readings repeat the last or are interpolated, "
            "as under a deadband or from a historian. They lag behind the moves, so the bounds "
            "are wider."
        )
    for place in np.flatnonzero(options.adjustable.kind == SettingKind.RESISTANCE).tolist():
        if abs(drift := np.expm1(state.found.setting(place).offset)) > _TOLD_DRIFT:
            source = "calibration" if options.is_calibrated else "file"
            notices.append(
                f"The lines' resistance is {drift:+.0%} from that of the {source}, as warmer or "
                "colder weather makes it. The monitor has followed that."
            )
    return notices


def _correlations(fitter: Fitter) -> Floats | float:
    return fitter.model.cache.get(filter_correlations, lambda: filter_correlations(fitter.options))
