from dataclasses import replace

import numpy as np
import pytest
from reference import dense_h, pypower, residual
from scipy import stats

import gridmtd

CASE30 = gridmtd.load("case30")


def readings(move, tripped=None):
    """By PYPOWER's DC power flow."""
    grid = gridmtd.apply_move(CASE30, move)
    live = np.arange(1, len(grid.branches) + 1) != tripped
    flows = pypower("rundcpf", replace(grid, branches=replace(grid.branches, in_service=live)))
    flows, table = flows["branch"][:, 13], grid.branches
    net = np.bincount(table.from_bus - 1, flows, 30) - np.bincount(table.to_bus - 1, flows, 30)
    return np.r_[net, flows, -flows]


@pytest.mark.parametrize("protected", [None, ["from:37"]])
def test_the_chance_is_that_of_the_faked_readings(protected):
    move = {1: 0.8, 7: 1.2, 21: 0.8}
    result = gridmtd.assess(CASE30, move, outages=True, protected_meters=protected, sigma_mw=0.2)
    model, intact, never = dense_h(CASE30, move), readings({}), []
    writable = ~np.isin(gridmtd.Meters.full(CASE30).names, protected or [])
    for each in result.outages:
        if each["kind"] == "device" or each["splits_island"]:
            assert (each["masked_detection_rate"], each["maskable"]) == (None, False)
            continue
        row = each["branch"]
        faked = readings(move, row) + (intact - readings({}, row)) * writable
        shift, degrees = np.sum((residual(model, faked) / 0.2) ** 2), len(model) - 29
        chance = stats.ncx2.sf(stats.chi2.isf(0.05, degrees), degrees, shift + 1e-12)
        assert each["masked_detection_rate"] == pytest.approx(chance, abs=1e-6)
        never += [row] * bool(shift < 1e-14)
    # Buses 27, 29 and 30 are a loop of their own, with no device.
    assert result.maskable_branches == sorted(never) == ([] if protected else [37, 38, 39])
