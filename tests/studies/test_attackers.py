"""Each attacker of a day, judged from the readings alone by dense algebra or by PYPOWER."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from days import event, played, secret_moves
from field import Field
from reference import dense_h, residual

import gridmtd
from gridmtd.studies.attackers import ATTACKERS

CASE14 = gridmtd.load("case14")
DEVICES = [1, 4, 7, 9, 11, 13, 17]  # the groups are {1, 2, 4, 5, 9, 14} and {6, 11, 13}
SCHEDULE, MOVES = secret_moves(CASE14, DEVICES, 10)
FROM_ENDS = slice(14, 34)
EACH = [
    event(kind, "2 3 4" if kind in ("replay", "overwrite", "scale") else "4", mw=20)
    for kind in ATTACKERS
]
BY_KIND = {each["kind"]: each for each in EACH}


def evidence(day, moves=MOVES):
    """What the attack adds to each snapshot's residual, as a length in σ."""
    numbers = [1] * len(day.added) if day.moves is None else day.moves
    return np.array(
        [
            np.linalg.norm(residual(dense_h(CASE14, moves[number - 1]), added))
            for number, added in zip(numbers, day.added.to_numpy(), strict=True)
        ]
    )


@pytest.mark.parametrize("row", EACH, ids=list(ATTACKERS))
def test_the_truth_has_the_false_flow_that_least_squares_gives(row, tmp_path):
    day = played(tmp_path, CASE14, SCHEDULE, row)
    models = [dense_h(CASE14, MOVES[number - 1]) for number in day.moves]
    fitted = [a - residual(h, a) for h, a in zip(models, day.added.to_numpy(), strict=True)]
    false_flows = abs(np.mean(fitted[10:30], axis=0)[FROM_ENDS])
    (true,) = day.run.incidents
    assert true["false_flow_mw"] == pytest.approx(false_flows.max(), abs=0.01)
    assert true["false_flow_branch"] == false_flows.argmax() + 1
    assert not day.added.drop(range(10, 30)).to_numpy().any()
    if row["where"] == "4":  # what replacing a region does hangs on the load and the moves too
        share = {"ramp": 21 / 40, "late": 3 / 4}.get(row["kind"], 1)
        assert true["false_flow_mw"] == pytest.approx(20 * share, rel=0.15)


@pytest.mark.parametrize("row", EACH, ids=list(ATTACKERS))
def test_no_attacker_shows_without_a_defence(row, tmp_path):
    day = played(tmp_path, CASE14, None, row, sigma_mw=1e-4)
    assert evidence(day, [{}]).max() < 0.01
    assert abs(day.added.to_numpy()).max() > 5


@pytest.mark.parametrize("row", EACH, ids=list(ATTACKERS))
def test_in_ac_the_forged_readings_are_those_of_a_state_by_pypower(row, tmp_path):
    """Given its voltages and angles, each snapshot must have PYPOWER's flows and injections."""
    field = Field("case14", kinds=("bus", "from", "to", "q_bus", "q_from", "q_to", "vm", "va"))
    quiet = {"sigma_mw": 1e-6, "sigma_pu": 1e-9, "sigma_deg": 1e-9, "meters": field.names}
    day = played(tmp_path, CASE14, None, row | {"last": 13}, model="ac", trials=14, **quiet)
    volts, angles = (day.readings.filter(like=kind).to_numpy() for kind in ("vm:", "va:"))
    expected = field.exact(volts * np.exp(1j * np.radians(angles)), field.admittances())
    assert day.readings[field.names].to_numpy() == pytest.approx(expected, abs=0.01)
    assert abs(day.added.to_numpy()).max() > 5


@pytest.mark.parametrize(
    ("row", "shows"),
    [
        *((BY_KIND[kind], True) for kind in ("attack", "ramp", "redistribution", "overwrite")),
        *((BY_KIND[kind], False) for kind in ("group", "late", "rewrite", "scale")),
        (event("replay", "all", size=10), True),
        (event("scale", "all", size=0.8), False),
    ],
)
def test_what_secret_moves_show(row, shows, tmp_path):
    left = evidence(played(tmp_path, CASE14, SCHEDULE, row))[10:30]
    assert left.mean() > 0.5 if shows else left.max() < 0.02


def test_replay_and_scaling_of_the_whole_grid_are_just_that(tmp_path):
    day = played(
        tmp_path,
        CASE14,
        SCHEDULE,
        event("replay", "all", size=7),
        model="ac",
        model_error=3,
        meter_error=1,
    )
    assert day.readings[10:30].to_numpy() == pytest.approx(day.honest[3:23].to_numpy(), abs=1e-4)
    day = played(tmp_path, CASE14, SCHEDULE, event("scale", "all", size=0.8), sigma_mw=0)
    assert day.readings[10:30].to_numpy() == pytest.approx(0.8 * day.honest[10:30], abs=1e-4)


def test_a_redistribution_keeps_generation_and_the_total_load(tmp_path):
    added = played(tmp_path, CASE14, None, event("redistribution", 4, size=0.3)).added
    injections, loads = added.iloc[15, :14].to_numpy(), CASE14.buses.load_mw
    assert injections.sum() == pytest.approx(0, abs=1e-4)
    assert injections[loads == 0] == pytest.approx(0, abs=0.01)
    assert abs(injections[loads > 0] / loads[loads > 0]).max() == pytest.approx(0.3, rel=1e-3)


def test_a_ramp_grows_evenly_to_the_old_models_attack(tmp_path):
    added = played(tmp_path, CASE14, SCHEDULE, event("ramp", 4, size=0.02)).added
    wanted = np.outer(np.arange(1, 21) / 20, 0.02 * dense_h(CASE14)[:, 3])
    assert added[10:30].to_numpy() == pytest.approx(wanted, abs=1e-4)


def test_a_late_attacker_pauses_for_moves_that_can_be_foretold(tmp_path):
    table, moves = secret_moves(CASE14, range(1, 21), 10)
    day = played(tmp_path, CASE14, table, event("late", 4, mw=20), protected_meters=["from:14"])
    is_first = (day.moves.diff() != 0).to_numpy()[10:30]
    assert (day.added[10:30].any(axis=1) == ~is_first).all()
    assert evidence(day, moves).max() < 0.1


@pytest.mark.parametrize("kind", list(ATTACKERS))
def test_an_attack_goes_on_through_an_outage(kind, tmp_path):
    outage = event("outage", 6, 15, 20)  # of the line 3-4
    day = played(tmp_path, CASE14, None, BY_KIND[kind], outage, sigma_mw=1e-4)
    live = day.added.drop(columns=["from:6", "to:6"])
    model = pd.DataFrame(dense_h(CASE14, {6: 1e-12}), day.added.columns).loc[live.columns]
    assert abs(residual(model.to_numpy(), live[14:20].to_numpy().T)).max() < 0.01
    assert live[14:20].any(axis=1).all()


@pytest.mark.slow
def test_a_day_is_the_same_however_its_blocks_are_shared_out(tmp_path):
    """A block of case300 has 116 trials, so these attacks reach across blocks."""
    rows = [event("replay", "1-9", 230, 236, size=200), event("group", 4, 110, 120, mw=30)]
    given = {"events": pd.DataFrame(rows), "trials": 240, "load": "daily", "detector": "none"}
    alone = gridmtd.simulate("case300", readings=tmp_path / "a.csv", seed=1, **given)
    with ThreadPoolExecutor(3) as pool:
        shared = gridmtd.simulate(
            "case300", readings=tmp_path / "b.csv", seed=1, executor=pool, **given
        )
    assert shared.incidents == alone.incidents
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
    assert alone.incidents[1]["false_flow_mw"] == pytest.approx(30, abs=0.01)


def test_an_attack_on_a_grid_that_an_outage_leaves_unobservable_has_no_false_flow(tmp_path):
    tree = [f"from:{branch}" for branch in (1, 3, 4, 5, 8, 9, 10, 11, 12, 13, 14, 16, 17)]
    rows = event("group", 4, mw=20), event("outage", 4)
    day = played(tmp_path, CASE14, SCHEDULE, *rows, meters=tree)
    assert day.run.incidents[0]["false_flow_mw"] is None


def test_the_incidents_of_a_truth_file_can_be_played_again(tmp_path):
    first = played(tmp_path, CASE14, SCHEDULE, *EACH[:4], truth=tmp_path / "t.csv")
    again = gridmtd.simulate(
        CASE14, SCHEDULE, events=tmp_path / "t.csv", trials=40, load="daily", seed=1
    )
    assert again.incidents == first.run.incidents


def test_an_attack_that_falls_short_gets_a_notice(tmp_path):
    day = played(tmp_path, CASE14, None, event("scale", "12 13", mw=500))
    assert "under a third of the 500 MW that it aimed at" in " ".join(day.run.notices)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (event("spoof", 4, size=1), "no kind 'spoof'; use attack, ramp"),
        (event("group", 4), "the size is empty; give as size an angle"),
        (event("group", 4, size=0.1, mw=5), "both size and mw"),
        (event("group", 4, mw=0), "other than 0"),
        (event("group", 4, size=50), "up to π"),
        (event("group", "all", mw=5), "name fewer buses"),
        (event("group", "", mw=5), "the cell is empty"),
        (event("scale", "4 99", size=0.8), "bus 99"),
        (event("scale", "1,002", size=0.8), "one bus or two"),
        (event("scale", "2-5", size=80), "a factor from 0 to 2"),
        (event("replay", "all", size=2.5), "whole snapshots"),
        (event("replay", "all", size=11), "from before the first; start after 11"),
        (event("replay", "all", first=1, mw=5), "from before the first"),
        (event("open", 4, mw=5), "takes no mw"),
    ],
)
def test_a_bad_row_is_named(row, cause):
    with pytest.raises(gridmtd.InputError, match=f"row 2.*{cause}"):
        gridmtd.simulate(CASE14, events=pd.DataFrame([row]), trials=40)


def test_no_detector_needs_readings_to_write():
    with pytest.raises(gridmtd.InputError, match="give --readings"):
        gridmtd.simulate(CASE14, load="daily", detector="none")
