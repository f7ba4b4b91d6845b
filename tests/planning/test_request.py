"""Each part of a request is obeyed, or gets a notice."""

import pytest

import gridmtd
from gridmtd import Candidate

WIDE = [Candidate(1, 0.6, 1.4), Candidate(3, 0.7, 1, step=0.04), Candidate(11)]


@pytest.mark.parametrize("role", ["candidates", "installed"])
def test_a_chosen_range_narrows_the_devices_own_limits(role):
    plan = gridmtd.plan("case14", range="0.9:1.1", devices=3, **{role: WIDE})
    assert plan.move[3] == 0.92
    assert all(0.9 <= ratio <= 1.1 for ratio in plan.move.values())
    assert [(e["min_ratio"], e["max_ratio"]) for e in plan.devices[:2]] == [(0.9, 1.1), (0.9, 1)]
    assert "--range 0.9:1.1 narrows the limits given for branch 1, 3." in plan.notices


def test_the_default_range_leaves_wider_limits_alone():
    plan = gridmtd.plan("case14", candidates=WIDE)
    assert (plan.move[1], plan.move[3], plan.notices) == (0.6, 0.72, ())


def test_a_device_with_no_setting_in_the_range_does_not_move():
    plan = gridmtd.plan("case14", candidates=[Candidate(1, 0.6, 0.7), 3], range=(0.9, 1.1))
    assert list(plan.move) == [3]
    assert "Branch 1 has no setting" in plan.notices[-1]


PRICED = [Candidate(branch, price=branch) for branch in range(1, 21)]


@pytest.mark.parametrize(
    ("given", "notice"),
    [
        (
            {"candidates": WIDE, "range": "0.5:1.5"},
            "does not widen the limits given for branch 1, 3",
        ),
        ({"candidates": PRICED, "devices": 2}, "chosen by count"),
        ({"candidates": PRICED, "method": "paper", "seed": 0}, "chosen by count"),
        ({"candidates": PRICED[:2], "device_price": 5}, "--device-price is not used"),
        ({"installed": [Candidate(3, step=0.1)], "objective": "hidden"}, "stepped branch 3"),
    ],
)
def test_what_plays_no_part_is_named(given, notice):
    assert notice in " ".join(gridmtd.plan("case14", **given).notices)


def test_a_range_that_is_typed_counts_even_at_its_default(command, write):
    write("branch,min_ratio,max_ratio\n1,0.5,1\n", "wide.csv")
    for flag, ratio in (("", "0.5000"), ("--range 0.8:1.2", "0.8000")):
        assert ratio in command(f"plan case14 --candidates wide.csv {flag}").stdout
