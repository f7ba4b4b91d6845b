"""Each observable island is estimated and tested, and the rest of the grid is named."""

import numpy as np
import pandas as pd
import pytest
from field import USUAL, Field
from ordinary import units_of

import gridmtd


def without(site, table, buses):
    """With no meter at some buses or on their branches."""
    outside = np.isin(units_of(site), [site.place[bus] for bus in buses]).any(axis=0)
    return table.drop(columns=np.array(site.names)[outside])


def dense_model(site):
    """H of the DC model for MW meters at every bus and branch end, and each line's row."""
    branch, every = site.case["branch"], np.eye(len(site.place))
    incidence = every[site.ends[0]] - every[site.ends[1]]
    flows = 100 * incidence / (branch[:, 3] * np.where(branch[:, 8], branch[:, 8], 1))[:, None]
    return np.vstack([incidence.T @ flows, flows, -flows]), incidence


@pytest.mark.parametrize("seed", range(6))
def test_any_metering_gives_what_dense_least_squares_does(seed):
    site, rng = Field("case30", kinds=USUAL[:3]), np.random.default_rng(seed)
    full, incidence = dense_model(site)
    kept = rng.random(len(full)) < 0.33
    matrix, angles = full[kept], rng.normal(0, 0.05, 30)
    readings = matrix @ angles + rng.standard_normal(len(matrix))
    fitted, _, rank, _ = np.linalg.lstsq(matrix, readings, rcond=1e-10)
    null = np.linalg.svd(matrix)[2][rank:].T
    together = np.linalg.norm(null[:, None] - null[None], axis=2) < 1e-8
    table = pd.DataFrame([readings], columns=np.array(site.names)[kept])
    (snapshot,) = gridmtd.check("case30", table, model="dc", detector="chi2").snapshots

    assert rank < len(incidence.T) - 1
    assert snapshot["statistic"] == pytest.approx(np.sum((readings - matrix @ fitted) ** 2))
    assert (
        snapshot["unobservable_buses"] == (np.flatnonzero(together.sum(axis=0) == 1) + 1).tolist()
    )
    expected = np.where(together[0], fitted - fitted[0], np.nan)
    assert np.array(snapshot["angles_rad"], dtype=float) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("kinds", [USUAL, USUAL[:3]])
def test_a_wild_meter_is_named_beside_an_unmetered_bus(kinds):
    site = Field("case14", kinds=kinds)
    table = without(site, site.snapshots(np.random.default_rng(0), 6), [8]).drop(
        columns=["bus:7", "q_bus:7"], errors="ignore"
    )
    table["from:1"] += 60
    result = gridmtd.check("case14", table, model="ac")
    assert (result.unobservable_buses, result.unanswered) == ((8,), 0)
    for snapshot in result.snapshots:
        assert snapshot["suspect_meters"][0]["meter"] == "from:1"
        assert (snapshot["angles_rad"][7], snapshot["voltages_pu"][7]) == (None, None)
    watched = gridmtd.monitor("case14", table, model="ac")
    assert [each["suspect_meters"][0]["meter"] for each in watched.events] == ["from:1"]
    assert watched.unobservable_buses == (8,)
    assert any("No meter observes bus 8" in each for each in watched.notices)


@pytest.mark.slow
def test_the_false_alarm_rate_holds_when_the_unseen_area_is_far_from_the_case():
    site, rng, area = Field("case57"), np.random.default_rng(1), [9, 10, 11, 12, 13, 51, 55]
    rows = [site.place[bus] for bus in area]
    site.case["bus"][rows, 2:4] *= np.array([2.5, 0, 1, 0.2, 4, 2, 3])[:, None]
    volts = site.voltages(rng, np.arange(4) / 4).repeat(100, axis=0)
    table = without(site, site.read(rng, volts), area)
    table = table.drop(columns=[f"{q}bus:{bus}" for q in ("", "q_") for bus in (8, 16, 17, 50, 54)])
    result = gridmtd.check("case57", table, detector="chi2", alpha=0.05)
    assert {9, 10, 12} <= set(result.unobservable_buses) <= set(area)
    assert result.unanswered == 0
    assert 8 <= result.alarms <= 34  # of 20 that are expected


def test_a_second_island_is_tested_though_its_angles_are_unknown():
    site, cut = Field("case14"), [4, 5, 7, 8]
    table = without(site, site.snapshots(np.random.default_rng(2), 1), cut)
    table = table.drop(columns=[f"{q}bus:{bus}" for q in ("", "q_") for bus in (1, 2, 3, 6, 9)])
    table[["from:1", "from:13"]] += 30
    (snapshot,) = gridmtd.check("case14", table).snapshots
    assert {each["meter"].split(":")[1] for each in snapshot["suspect_meters"]} == {"1", "13"}
    assert snapshot["unobservable_buses"] == cut
    assert [bus for bus, rad in enumerate(snapshot["angles_rad"], 1) if rad is not None] == [
        1,
        2,
        3,
    ]
    assert snapshot["voltages_pu"][12] == pytest.approx(1.05, abs=0.02)


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_pseudo_measurement_vouches_for_no_line(model):
    site = Field("case14")
    table = without(site, site.snapshots(np.random.default_rng(3), 30), [8, 12, 13])
    table = table.drop(columns=["bus:6", "q_bus:6", "bus:7", "q_bus:7"])
    protected = [name for name in table if name.startswith(("from", "bus"))]
    result = gridmtd.monitor("case14", table, protected_meters=protected, model=model, sigma_mw=5)
    bounds = {each["branch"]: each["bound_mw"] for each in result.false_flow["branches"]}
    assert result.unobservable_buses == (8, 12)
    assert [branch for branch, mw in bounds.items() if mw is None] == [12, 14, 19]


def test_a_plan_leaves_an_unmetered_bus_without_a_bound_and_protects_real_meters_alone():
    unread = {"bus:7", "bus:8", "from:14", "to:14"}
    meters = [
        each for each in gridmtd.Meters.full(gridmtd.load("case14")).names if each not in unread
    ]
    plan = gridmtd.plan("case14", meters=meters, objective="guarantee")
    assert set(plan.new_meters) <= set(meters)
    for result in (plan, gridmtd.schedule("case14", plan, moves=30, seed=0)):
        assert [b["branch"] for b in result.false_flow["branches"] if b["bound_mw"] is None] == [14]
        assert any("do not tie bus 8" in each for each in result.notices)


def test_reactive_loads_that_really_turn_are_not_taken_for_a_wrong_sign():
    site = Field("case14")
    site.case["bus"][:, 3] *= -1
    table = site.snapshots(np.random.default_rng(0), 3, noise=0.2)
    table = table.drop(columns=[f"q_bus:{bus}" for bus in (1, 2, 3, 6, 8)])
    assert gridmtd.monitor("case14", table, sigma_mw=0.3).events == ()
