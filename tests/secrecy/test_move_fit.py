"""The parts of the watcher who reads P, Q and V, against PYPOWER's readings."""

import numpy as np
import pytest
from dense_watcher import AT_THAT_LEVEL, DenseWatcher

import gridmtd
from gridmtd.model.limits import DeviceLimits
from gridmtd.power.ac import AcFlow
from gridmtd.power.ac_metering import with_ac_meters
from gridmtd.power.configuration import Configuration
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.secrecy.device_flows import DeviceFlows
from gridmtd.secrecy.distributions import Uniform
from gridmtd.secrecy.guessed_attacks import guessed_rates
from gridmtd.secrecy.move_fit import AcMoveFit, DcMoveFit

CASE14 = gridmtd.load("case14")
FULL = gridmtd.Meters.full(CASE14)
MOVE = gridmtd.Move({1: 0.85, 8: 1.15, 15: 0.83})  # 8 and 15 are in series, through bus 7
LINES, RATIOS = MOVE.lines(CASE14), MOVE.line_ratios(CASE14)
CHANGES = 1 / RATIOS[LINES] - 1
MODEL = MeasurementModel.of(with_ac_meters(FULL, 0.004), ac=True)


def state_of(voltage):
    return np.r_[np.angle(voltage), abs(voltage)]


def test_reactive_power_tells_apart_devices_in_series():
    dense, rng = DenseWatcher(CASE14, MOVE), np.random.default_rng(0)
    voltages = dense.field.voltages(rng, [AT_THAT_LEVEL] * 8, MOVE).repeat(500, axis=0)
    seen = dense.h(voltages, dense.admittances(CHANGES))
    seen += rng.standard_normal(seen.shape)
    prior = Uniform(LINES, DeviceLimits(CASE14)), np.ones(3)
    in_ac = AcMoveFit(MODEL, LINES).guesses(*prior, seen, 0.05)[0]
    in_dc = DcMoveFit(MeasurementModel.of(FULL), LINES).guesses(*prior, seen[:, :54], 0.05)[0]
    assert in_ac == pytest.approx(RATIOS[LINES], abs=0.03)
    assert abs(in_dc - RATIOS[LINES])[1:].max() > 0.1


def test_the_information_is_what_the_state_cannot_absorb():
    dense, flows = DenseWatcher(CASE14, MOVE), DeviceFlows(MODEL, LINES)
    voltage = dense.field.voltages(np.random.default_rng(0), [AT_THAT_LEVEL], MOVE)
    read = [dense.h(voltage, dense.admittances(CHANGES + 1e-7 * e))[0] for e in np.eye(4, 3)]
    slopes = (np.array(read[:3]) - read[3]).T / 1e-7
    jacobian = dense.jacobian(voltage[0], dense.admittances(CHANGES))
    left = slopes - jacobian @ np.linalg.lstsq(jacobian, slopes)[0]
    state = state_of(voltage[0])
    own = flows.slopes(RATIOS, state[None])
    found = flows.information(flows.gram(MODEL.at(Configuration(RATIOS), state)), own.T @ own)
    assert found == pytest.approx(left.T @ left, rel=1e-3)


@pytest.mark.parametrize("protected", [[], ["from:1", "bus:9"]])
def test_the_rate_against_a_guess_is_that_of_the_whole_ac_attack(protected):
    dense = DenseWatcher(CASE14, MOVE, held=[*protected, *(f"q_{name}" for name in protected)])
    voltage = dense.field.voltages(np.random.default_rng(0), [AT_THAT_LEVEL], MOVE)[0]
    estimator, guess = MODEL.at(Configuration(RATIOS), state_of(voltage)), np.array([1, 0.9, 1.1])
    secured = gridmtd.Meters.named(CASE14, protected)
    wanted = [dense.caught(voltage, CHANGES, each) for each in (1 / guess - 1, CHANGES)]
    found = guessed_rates(estimator, LINES, guess[None], secured, 0.05)
    assert found == pytest.approx(wanted, abs=0.015)


def test_nearby_power_flows_are_the_true_ones_and_never_fail():
    flow = AcFlow(CASE14)
    start = flow.solve(np.ones(20))
    injections = (flow.case.supply - flow.case.load) * np.c_[[0.9, 1.1, 50]]
    states = flow.nearby(RATIOS, start, injections)
    assert states[:2] == pytest.approx(flow.solve_each(RATIOS, injections[:2]), abs=1e-4)
    assert np.isfinite(states[2]).all()
