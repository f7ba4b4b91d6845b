"""A researcher's own attack and detector in a stretch of time."""

import numpy as np
import pandas as pd
import pytest
from days import event, played, secret_moves
from reference import dense_h, residual

import gridmtd

CASE14 = gridmtd.load("case14")
SCHEDULE, MOVES = secret_moves(CASE14, [1, 4, 7, 9], 10)
DAY = {"trials": 40, "load": "daily", "seed": 1}


def old_model(trial):
    return trial.shift(dict.fromkeys(trial.event["buses"], trial.event["size"]))


def chi_square(trial):
    return np.sum((trial.residual / trial.sigma) ** 2)


@pytest.mark.parametrize("worn", [{}, {"model": "ac", "model_error": 3, "meter_error": 1}])
def test_an_own_copy_of_the_old_model_gives_its_readings_and_its_truth(worn, tmp_path):
    outage, path = event("outage", 5, 15, 18), tmp_path / "own.csv"
    ours = played(tmp_path, CASE14, SCHEDULE, event("attack", 4, size=0.02), outage, **worn)
    events = pd.DataFrame([event("own", 4, size=0.02), outage])
    given = {"events": events, "attack": old_model, "readings": path, "detector": "none"}
    own = gridmtd.simulate(CASE14, SCHEDULE, **given, **DAY, **worn)
    pd.testing.assert_frame_equal(pd.read_csv(path), ours.table, atol=1e-5)
    assert own.incidents[0] == ours.run.incidents[0] | {"kind": "own"}


def test_an_attack_sees_earlier_moves_but_not_the_one_in_force(tmp_path):
    seen = []

    def late(trial):
        seen.append(trial)
        if not 11 <= trial.number <= 30:
            return np.zeros(len(trial.sigma))
        return trial.shift({4: 0.05}, move=trial.history[-1].move)

    given = {"attack": late, "readings": tmp_path / "own.csv", "protected_meters": ["from:20"]}
    run = gridmtd.simulate(CASE14, SCHEDULE, **given, **DAY)
    day = played(tmp_path, CASE14, SCHEDULE)
    assert [(each["kind"], each["first"], each["last"]) for each in run.incidents] == [
        ("own", 11, 30)
    ]
    assert {trial.move for trial in seen} == {None}
    assert [dict(each.move) for each in seen[-1].history] == [MOVES[n - 1] for n in day.moves[:-1]]
    earlier = np.array([each.readings for each in seen[-1].history])
    assert earlier == pytest.approx(day.honest[:-1].to_numpy(), abs=1e-5)
    added = pd.read_csv(tmp_path / "own.csv")[day.honest.columns] - day.honest
    assert added.iloc[12].to_numpy() == pytest.approx(
        0.05 * dense_h(CASE14, MOVES[2])[:, 3], abs=1e-5
    )


def test_an_attack_cannot_alter_a_protected_reading_and_an_idle_one_is_no_incident(tmp_path):
    trust = {"protected_meters": ["to:3"], "zero_injection": True, "model": "ac", "trials": 2}
    honest = played(tmp_path, CASE14, None, **trust).honest
    forged = played(tmp_path, CASE14, None, attack=lambda trial: trial.sigma, **trust).readings
    assert set(honest.columns[(forged == honest).any()]) == {"to:3", "q_to:3", "bus:7", "q_bus:7"}
    idle = played(tmp_path, CASE14, None, attack=lambda trial: 0 * trial.sigma, trials=2).run
    assert idle.incidents == ()
    assert "altered no reading" in idle.notices[0]


def test_a_detector_sees_each_residual_under_its_move_and_is_scored():
    seen = []

    def summed(trial):
        seen.append(trial)
        return np.mean([chi_square(each) for each in (*trial.history[-1:], trial)])

    events = pd.DataFrame(
        [event("attack", 4, 13, 20, size=0.2), event("rewrite", 4, 31, 40, mw=50)]
    )
    run = gridmtd.simulate(CASE14, SCHEDULE, events=events, detector=summed, threshold=90, **DAY)
    for trial in seen[:40]:
        model = dense_h(CASE14, dict(trial.move))
        assert trial.residual == pytest.approx(residual(model, trial.readings), abs=1e-6)
    assert [len(trial.history) for trial in seen] == [*range(40), *range(40)]  # and the clean day
    caught, missed = run.truth["incidents"]
    assert (caught["delay_snapshots"], caught["right_cause"], missed["caught"]) == (1, None, False)
    assert [each["raised"] for each in run.truth["false_events"]] == [21]  # the mean of two
    assert max(run.clean_statistics) < 90
    assert 8 / 18 <= run.roc[0]["detection_rate"] <= 9 / 18


def test_rows_of_the_kind_own_need_an_attack():
    with pytest.raises(gridmtd.InputError, match="needs your own attack"):
        gridmtd.simulate(CASE14, events=pd.DataFrame([event("own", "")]), trials=40)
