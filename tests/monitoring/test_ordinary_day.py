"""Effects of an ordinary day, on readings from PYPOWER."""

import numpy as np
from field import Field
from ordinary import Operation, Telemetry, run, telemetry

import gridmtd


def test_a_day_with_no_effect_has_no_event():
    site, rng, plan = Field("case14"), np.random.default_rng(1), gridmtd.plan("case14")
    truth = run(site, rng, [plan.move], 40, Operation())
    result = gridmtd.monitor("case14", telemetry(site, rng, truth, Telemetry()), plan)
    assert (result.snapshots, result.events) == (40, ())
