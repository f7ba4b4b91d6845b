import pytest

import gridmtd
from gridmtd import figures


@pytest.mark.parametrize(
    "name", ["detection_by_bias", "detection_by_watch", "gain_by_devices", "weakest_buses"]
)
def test_several_plans_are_drawn_as_each_is_alone(name, plan14):
    draw, own = getattr(figures, name), gridmtd.assess("case14", {1: 0.8, 7: 1.2})
    both = draw({"ours": plan14, "<b>mine": own})
    first = {}
    for trace in both.data:
        first.setdefault(trace.name, trace)
    assert list(first) == ["ours", "&lt;b&gt;mine"]
    values = "x" if name == "weakest_buses" else "y"
    for trace, alone in zip(first.values(), (plan14, own), strict=True):
        assert list(trace[values]) == list(draw(alone).data[0][values])


def test_one_plan_has_a_curve_for_each_watcher_with_the_lower_first(plan14):
    lower, higher = figures.detection_by_watch(plan14).data
    keys = ("detection_rate", "detection_rate_ac")
    assert {lower.y, higher.y} == {tuple(each[key] for each in plan14.watched) for key in keys}
    assert lower.y[2] <= higher.y[2]


def test_maps_stand_side_by_side(plan14):
    figure = figures.grid_map([plan14, gridmtd.assess("case14")])
    assert [each.text for each in figure.layout.annotations] == ["1: coverage", "2: case14"]
    assert [len(t.x) for t in figure.data if t.name == "Exposed bus"] == [1, 14]


@pytest.mark.parametrize("given", [[], "plan.json", {"a": 3}])
def test_anything_else_is_refused(given):
    with pytest.raises(gridmtd.InputError, match="draw"):
        figures.detection_by_bias(given)


@pytest.mark.parametrize("prices", [{}, {"device_price": 2, "meter_price": 7}])
def test_the_worst_bound_is_drawn_against_what_is_spent_with_the_plan_on_it(prices):
    plan = gridmtd.plan("case5", objective="guarantee", **prices)
    unbounded, bounded, star = figures.false_flow_by_price(plan).data

    def spent(devices, meters):
        return devices * prices.get("device_price", 1) + meters * prices.get("meter_price", 1)

    points = {spent(each["devices"], each["meters"]): each for each in plan.false_flow_curve}
    assert unbounded.y == tuple(points[x]["unbounded_branches"] for x in unbounded.x)
    assert bounded.y == tuple(points[x]["worst_mw"] for x in bounded.x)
    assert (unbounded.y[0], set(unbounded.x)) == (6, points.keys())
    assert star.x == (spent(len(plan.move), len(plan.new_meters)),)
    assert (star.y, star.yaxis) == ((plan.false_flow["worst_mw"],), bounded.yaxis)


def test_a_plan_for_another_objective_has_no_such_curve(plan14):
    with pytest.raises(gridmtd.InputError, match="objective guarantee"):
        figures.false_flow_by_price(plan14)
