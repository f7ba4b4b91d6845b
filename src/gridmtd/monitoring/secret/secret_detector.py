"""The test for evidence that follows the secret, over time. Each function gives a new state.

It stands apart from the tests that hold the readings against the model. Whatever those make of the
grid's faults, an attack that begins during one, or beside it, shows here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import groupby

import numpy as np
from scipy import special

from gridmtd.arrays import Floats
from gridmtd.monitoring.faults.hypotheses import UNUSUAL_FLOW
from gridmtd.monitoring.options import EstimatorOptions
from gridmtd.monitoring.secret.bus_correlation import (
    CONFIRMED,
    MOST_OF_ONE,
    MOST_OF_ONE_SINCE_START,
    WINDOWS,
    Innovations,
    Suspect,
)
from gridmtd.monitoring.secret.device_products import DROP, DeviceProducts, DeviceReading
from gridmtd.monitoring.secret.move_trace import MoveTrace
from gridmtd.monitoring.secret.sound_slopes import slope_prior

SECRET_SHARE = 0.25  # of all the false events that `monitor` may raise
_MOST_POOLED = 100  # snapshots whose chances of a false event one test may take together
_ROUGH = 0.8  # of the threshold, from which a rough score is worked out exactly
_LARGEST_RAD = 1.5  # a finding beyond that rests on a device that hardly shows
_TRIED, _MOST_FINDINGS = 4, 24  # in one move, and at once
_ALIKE, _ALIKE_SHARE = 9.0, 0.03  # in chi-square, and of the best fit, that a suspect may lose
_ENDED = 10.0  # the log-likelihood against a finding, since it was last seen, that ends it
_LONGEST_UNSEEN = 30  # moves, likewise
_MOST_SNAPSHOTS, _LEAST_SNAPSHOTS, _KEPT_CELLS = 120, 30, 1_000_000  # snapshots times devices
_CLEAR_OF_LASTING = 4.0  # times its σ, by which an attack must exceed what a sound grid suggests


@dataclass(frozen=True)
class SecretFinding:
    """False data on a node of the file's network, or else a device there that does not move."""

    node: int
    first: int  # the snapshot at which it began
    biases: dict[int, float] = field(default_factory=dict)  # of the suspect nodes, best first
    score: float = 0.0
    stuck: int | None = None  # the branch whose device explains it, without any false data
    against: float = 0.0  # the log-likelihood ratio that it has ended
    unseen: int = 0  # moves since it last showed
    event: int = 0  # its number in the log


@dataclass(frozen=True, eq=False)
class SecretState:
    trace: MoveTrace = field(default_factory=MoveTrace)
    current: DeviceReading | None = None  # under the move in force
    snapshots: tuple[DeviceReading, ...] = ()  # the latest, one by one
    findings: tuple[SecretFinding, ...] = ()


def secret_threshold(options: EstimatorOptions, false_event_every: int) -> float:
    """What noise passes at any bus and in any window with its allowed chance (Bonferroni)."""
    buses = min(2 * len(options.draws.lines) + 1, options.grid.network.nodes)
    return -float(special.ndtri(SECRET_SHARE / false_event_every / (2 * buses * len(WINDOWS))))


def move_threshold(threshold: float, snapshots: int) -> float:
    """The test runs once for all the snapshots under a move, so it may take the chance of each."""
    chance = special.ndtr(-threshold) * min(snapshots, _MOST_POOLED)
    return -float(special.ndtri(min(chance, 0.25)))


def with_reading(
    state: SecretState,
    options: EstimatorOptions,
    flows: DeviceProducts,
    reading: DeviceReading,
    lag_sigmas: float,
    threshold: float,
) -> tuple[SecretState, float | None]:
    """After one snapshot. If that ends a move, the test is run, and gives its largest score."""
    most = int(np.clip(_KEPT_CELLS // len(flows.branches), _LEAST_SNAPSHOTS, _MOST_SNAPSHOTS))
    ended, snapshots = state.current, (*state.snapshots, reading)[-most:]
    if ended is None or ended.move == reading.move:
        current = ended.merged(reading) if ended else reading
        return replace(state, current=current, snapshots=snapshots), None

    is_open = np.ones(len(flows.branches), dtype=bool)
    for finding in state.findings:
        is_open[flows.swayed_by(finding.node, finding.biases[finding.node])] = False
    prior = slope_prior(options, flows, ended, state.trace.noise.mean, lag_sigmas)
    trace = state.trace.added(ended, flows.variance, prior, is_open)
    if len(trace.readings) <= WINDOWS[0]:
        return SecretState(trace, reading, snapshots), None
    innovations = Innovations(flows, trace)
    followed = (_followed(each, flows, trace, innovations) for each in state.findings)
    findings = [each for each in followed if each]
    own = move_threshold(threshold, ended.count)
    new, highest = _new_finding(flows, trace, innovations, own)
    if new and len(findings) < _MOST_FINDINGS:
        findings.append(new)
        trace = trace.closing(flows.swayed_by(new.node, new.biases[new.node]), new.first)
    highest = max([highest, *(each.score for each in findings)])
    return SecretState(trace, reading, snapshots, tuple(findings)), highest * threshold / own


def without_device(state: SecretState, flows: DeviceProducts, branch: int) -> SecretState:
    """For a device that has been found stuck. What it showed before that was no attack."""
    devices = np.flatnonzero(flows.branches == branch)
    if not (devices.size and state.trace.readings):
        return state
    findings = [f for f in state.findings if devices[0] not in flows.at_node(f.node)[0]]
    trace = state.trace.closing(devices, 0)
    return replace(state, trace=trace, findings=tuple(findings), snapshots=())


def follows_secret(
    state: SecretState,
    flows: DeviceProducts,
    suspect: Suspect,
    first: int,
    variance_of_mean: Callable[[int], float],
) -> bool:
    """Whether what another test has found since a snapshot foretells the jumps at the moves.

    The `suspect` has its size in its signs. `variance_of_mean` is for so many snapshots. An
    attacker who learns each move shows in its first snapshot alone, so those are tried too.
    """
    runs = groupby((each for each in state.snapshots if each.first >= first), lambda r: r.move)
    if len(holds := [list(run) for _, run in runs]) < 2 or not suspect.devices.size:
        return False
    trace, moves = state.trace, [reduce(DeviceReading.merged, hold) for hold in holds]
    usual, lasting = trace.usual[trace.place(first)]
    size = 1 - suspect.weighted_mean(usual, 1 / suspect.signs)
    if size < _CLEAR_OF_LASTING * suspect.weighted_mean(lasting, 1 / abs(suspect.signs)):
        return False

    def is_confirmed(some: Suspect, readings: list[DeviceReading], least: float) -> bool:
        variances = np.array([variance_of_mean(each.count) for each in readings])
        return bool(
            some.confirmations(readings, 1, variances, MOST_OF_ONE_SINCE_START).sum() > least
        )

    if not any(is_confirmed(suspect, each, CONFIRMED) for each in (moves, [h[0] for h in holds])):
        return False
    earlier = trace.readings[: max(trace.place(first) - 1, 0)]
    order = np.argsort(-np.diag(suspect.covariance) * suspect.signs**2, kind="stable")
    strongest, rest = suspect.on(order[:1]), suspect.on(order[1:])
    if not (_is_stuck(flows, strongest, 1, earlier, moves) and is_confirmed(strongest, moves, 0)):
        return True
    return bool(rest.devices.size) and is_confirmed(rest, moves, 2 * CONFIRMED)


def _new_finding(
    flows: DeviceProducts, trace: MoveTrace, innovations: Innovations, threshold: float
) -> tuple[SecretFinding | None, float]:
    """The clearest one that is confirmed; and the largest score, as far as it is confirmed."""
    starts, rough = innovations.rough_scores()
    best, passed = rough.max(axis=0), []
    for node in np.argsort(-best, kind="stable")[:_TRIED].tolist():
        if best[node] < _ROUGH * threshold:
            break
        suspect = Suspect.at(flows, node)
        for start in starts[rough[:, node] > _ROUGH * threshold].tolist():
            size, error = innovations.fitted(suspect, start)
            if threshold * error < abs(size) < _LARGEST_RAD:
                ratios = _confirmations(suspect, trace, innovations, start, size)
                if ratios.sum() > CONFIRMED:
                    passed.append((abs(size) / error, node, start, size))
    if not passed:
        return None, min(float(best.max()), threshold)
    score, node, start, size = max(passed)
    onset = min(innovations.onset(Suspect.at(flows, node), start, size), len(innovations) - 3)
    finding = SecretFinding(node, trace.readings[onset + 1].first)
    return _described(finding, flows, trace, innovations), score


def _confirmations(
    suspect: Suspect, trace: MoveTrace, innovations: Innovations, start: int, size: float
) -> Floats:
    readings = trace.readings[start:]
    variances = np.full(len(readings), innovations.reading_variance(suspect, start))
    return suspect.confirmations(readings, size, variances, MOST_OF_ONE, trace.usual[start + 1][0])


def _followed(
    finding: SecretFinding, flows: DeviceProducts, trace: MoveTrace, innovations: Innovations
) -> SecretFinding | None:
    """After one more move, by Page's cumulative sum test; None if it has ended."""
    if not (suspect := Suspect.at(flows, finding.node)).devices.size:
        return None
    size, last = finding.biases[finding.node], len(innovations) - 1
    against = max(finding.against - _confirmations(suspect, trace, innovations, last, size)[0], 0)
    if against > _ENDED or finding.unseen > _LONGEST_UNSEEN:
        return None
    if against > 0:
        return replace(finding, against=float(against), unseen=finding.unseen + 1)
    return _described(replace(finding, against=0.0, unseen=0), flows, trace, innovations)


def _described(
    finding: SecretFinding, flows: DeviceProducts, trace: MoveTrace, innovations: Innovations
) -> SecretFinding:
    """With its size since it began, the nodes that fit nearly as well, and any stuck device."""
    began = trace.place(finding.first)
    start, own = max(began - 1, 0), Suspect.at(flows, finding.node)
    beside = np.flatnonzero(abs(flows.incidence[own.devices]).sum(axis=0)).tolist()
    fits = {
        node: innovations.fitted(
            own if node == finding.node else Suspect.at(flows, node), start, False
        )
        for node in beside
    }
    squares = {node: (size / error) ** 2 for node, (size, error) in fits.items()}
    best = max(squares.values())
    least = best - max(_ALIKE, _ALIKE_SHARE * best)
    alike = sorted((n for n in beside if squares[n] >= least), key=lambda n: -round(squares[n], 6))
    biases, stuck = {node: fits[node][0] for node in alike}, None
    for alone in map(own.on, np.arange(len(own.devices))[:, None]):
        size, error = innovations.fitted(alone, start, False)
        if (size / error) ** 2 >= least and _is_stuck(
            flows, alone, size, trace.readings[:start], trace.readings[began:]
        ):
            stuck = int(flows.branches[alone.devices[0]])
    node = finding.node if finding.node in biases else alike[0]
    return replace(finding, node=node, biases=biases, score=best**0.5, stuck=stuck)


def _is_stuck(
    flows: DeviceProducts,
    alone: Suspect,
    size: float,
    earlier: Sequence[DeviceReading],
    since: Sequence[DeviceReading],
) -> bool:
    """A device that does not move looks as if the whole angle across it were false.

    But false data would have changed that angle when it began. What it was `earlier` is taken from
    the case, if the run does not reach back so far.
    """
    (device,), false = alone.devices, size * float(alone.signs[0])
    now = float(np.mean([each.values[DROP, device] for each in since]))
    before = [each.values[DROP, device] for each in earlier[-WINDOWS[2] :]]
    usual = float(np.mean(before or [flows.usual_drops[device]]))
    return abs(false - now) < 2 * UNUSUAL_FLOW * abs(now) and abs(now - usual) < abs(false) / 2
