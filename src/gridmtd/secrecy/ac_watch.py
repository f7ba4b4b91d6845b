"""The watched rate in AC: the attacker reads P, Q and V, and so does the operator's test.

Q at a line's two ends shows the reactive power that its reactance absorbs. So it gives away even
devices in series, of which the MW meters see only the sum.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridmtd.arrays import Floats, Ints
from gridmtd.defaults import JITTER, SIGMA_PU
from gridmtd.detection.rates import DetectionCurve
from gridmtd.errors import NoAnswerError
from gridmtd.model.meters import Meters
from gridmtd.power.ac import AcFlow
from gridmtd.power.ac_metering import with_ac_meters
from gridmtd.power.configuration import Configuration
from gridmtd.power.linearised import Linearised
from gridmtd.power.loading import generation_factor, injections_pu, load_shares
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.device_flows import DeviceFlows
from gridmtd.secrecy.guessed_attacks import with_nominal

# Past these, the AC rate would take about as long as the rest of a plan.
MOST_AC_DEVICES, MOST_AC_BUSES = 400, 3500
_MOST_READ = 20  # snapshots that are solved under each move; more count as repeats of these


class AcWatch:
    """The devices on `lines`, with Q beside each of the MW `meters` and |V| at the buses."""

    def __init__(self, meters: Meters, lines: Ints) -> None:
        self._meters, self._lines, self._network = meters, lines, meters.grid.network
        self._solved: dict[bytes, Floats] = {}

    def obstacle(self, loads_mw: Floats) -> str | None:
        """Why there is no AC rate at these loads, going by the lightest and the heaviest."""
        if len(self._lines) > MOST_AC_DEVICES or self._network.nodes > MOST_AC_BUSES:
            return f"it is slow past {MOST_AC_DEVICES} devices or {MOST_AC_BUSES:,} buses"
        totals = loads_mw.sum(axis=1)
        try:
            states = [self._unmoved(loads_mw[each]) for each in (totals.argmin(), totals.argmax())]
        except NoAnswerError:
            return "the AC power flow does not converge" + " at every load" * (len(loads_mw) > 1)
        try:
            self.model.at(Configuration(), states[-1]).solver  # noqa: B018
        except NoAnswerError:
            return "the AC state estimate is too ill-conditioned"
        return None

    def curve(self, alpha: float) -> DetectionCurve:
        degrees = len(self.model.points) - self._network.states - self._network.nodes
        return DetectionCurve.chi_square(degrees, alpha)

    def watch(
        self, ratios: Floats, load_mw: Floats, watches: Sequence[int], rng: np.random.Generator
    ) -> tuple[Linearised, Floats]:
        """The model under one move, and the Fisher information on it after each watch.

        The information is watches by devices by devices.
        """
        every = with_nominal(ratios, self._lines, self._network.lines)
        loads_mw = load_mw * (1 + JITTER / 100 * rng.standard_normal((_MOST_READ, len(load_mw))))
        try:
            start = self._unmoved(load_mw)
        except NoAnswerError:  # any load that `obstacle` has solved will do to linearise at
            start = next(iter(self._solved.values()))
        states = self._flow.nearby(every, start, self._injections(loads_mw))
        estimator, flows = self.model.at(Configuration(every), states.mean(axis=0)), self._flows
        gram, slopes = flows.gram(estimator), flows.slopes(every, states)
        read = [slopes[:watch] for watch in watches]
        return estimator, np.array(
            [
                flows.information(gram, each.T @ each) * (watch / max(len(each), 1))
                for watch, each in zip(watches, read, strict=True)
            ]
        )

    @cached_property
    def model(self) -> MeasurementModel:
        return MeasurementModel.of(with_ac_meters(self._meters, SIGMA_PU), ac=True)

    @cached_property
    def _flow(self) -> AcFlow:
        return AcFlow(self._meters.grid)

    @cached_property
    def _flows(self) -> DeviceFlows:
        return DeviceFlows(self.model, self._lines)

    def _injections(self, loads_mw: Floats) -> Floats:
        network = self._network
        shares, factor = load_shares(network, loads_mw), generation_factor(network, loads_mw)
        return np.asarray(
            injections_pu(self._flow.case, loads_mw / network.base_mva, shares, factor)
        )

    def _unmoved(self, load_mw: Floats) -> Floats:
        """The state at a load before any move."""
        if (key := load_mw.tobytes()) not in self._solved:
            nominal = np.ones(self._network.lines)
            self._solved[key] = self._flow.solve(nominal, self._injections(load_mw[None])[0])
        return self._solved[key]
