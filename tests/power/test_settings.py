import numpy as np
import pytest
from field import Field
from ordinary import BS, SHIFT, TAP, R

import gridmtd
from gridmtd.power.configuration import AS_IN_FILE
from gridmtd.power.measurement_model import MeasurementModel
from gridmtd.power.settings import SettingKind, Settings


def test_each_settings_pattern_is_what_a_small_step_does_to_pypowers_readings():
    site = Field("case14")
    volts = site.voltages(np.random.default_rng(0), [0.3])
    meters = gridmtd.Meters.named(site.grid, site.names, site.sigma)
    order = [site.names.index(name) for name in meters.names]
    model, settings = MeasurementModel.of(meters, ac=True), Settings.of(site.grid, ac=True)
    state, equations = np.r_[np.angle(volts[0]), abs(volts[0])], model.equations(AS_IN_FILE)
    patterns = settings.patterns(equations, state, equations.derivatives(state)).toarray()
    before = site.exact(volts, site.admittances())[0]
    assert np.bincount(settings.kind).tolist() == [3, 3, 1, 1]
    for place, (kind, row) in enumerate(zip(settings.kind, settings.row, strict=True)):
        table = site.case["bus" if kind == SettingKind.SHUNT else "branch"]
        kept = table.copy()
        if kind == SettingKind.RESISTANCE:
            table[table[:, TAP] == 0, R] *= 1 + 1e-6
        else:
            table[row, (TAP, SHIFT, BS)[kind]] += 1e-6
        change = site.exact(volts, site.admittances())[0] - before
        table[:] = kept
        assert patterns[place] == pytest.approx((change / site.sigma)[order] / 1e-6, abs=0.01)
        moved = model.equations(settings.moved(AS_IN_FILE, {place: 1e-6})).readings(state)
        assert moved - equations.readings(state) == pytest.approx(1e-6 * patterns[place], abs=1e-8)
