import json
from dataclasses import replace

import pytest
from reference import DATA

import gridmtd


def test_a_version_1_plan_opens_whole():
    saved = json.loads((DATA / "plan_v1.json").read_text())
    result = gridmtd.assess("case14", DATA / "plan_v1.json")
    assert result.devices == saved["devices"]
    assert result.stealthy_dimension == saved["stealthy_dimension"]


def test_a_version_1_schedule_opens_whole():
    saved = json.loads((DATA / "schedule_v1.json").read_text())
    for number, move in enumerate(saved["moves"], start=1):
        assert (
            gridmtd.assess("case14", DATA / "schedule_v1.json", move=number).devices
            == move["devices"]
        )


def test_a_plan_is_refused_on_another_grid(plan14, tmp_path):
    gridmtd.save(plan14, path := tmp_path / "plan.json")
    with pytest.raises(gridmtd.InputError, match=r"branch \d+ joins buses .* in the plan"):
        gridmtd.assess("case30", path)
    grid, x_pu = plan14.grid, plan14.grid.branches.x_pu.copy()
    x_pu[13] *= 2
    with pytest.raises(gridmtd.InputError, match=r"branch 14 \(7-8\) has reactance"):
        gridmtd.assess(replace(grid, branches=replace(grid.branches, x_pu=x_pu)), path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:500], "cut short"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "upgrade"),
        (lambda text: text.replace('"ratio"', '"rate"'), "damaged"),
    ],
)
def test_a_damaged_plan_is_refused(plan14, write, damage, message):
    with pytest.raises(gridmtd.InputError, match=message):
        gridmtd.assess("case14", write(damage(plan14.to_json()), "plan.json"))


def test_a_plan_can_be_extended(plan14):
    assert set(plan14.move) < set(gridmtd.plan("case14", installed=plan14, devices=9).move)
