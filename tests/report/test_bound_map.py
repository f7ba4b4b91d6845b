import re
from collections import Counter

import numpy as np
import pytest

import gridmtd
from gridmtd import figures


@pytest.fixture(scope="module")
def partly(plan14):
    """Bounds of many sizes, lines with none, and meters of both kinds."""
    options = {"protected_meters": "to:2,bus:9", "closing_meters": True}
    return gridmtd.assess("case14", plan14, sigma_mw=0.9, **options)  # for bounds either side of 10


def bus_places(figure):
    return {
        bus: (x, y)
        for trace in figure.data[-2:]
        for (bus, _), x, y in zip(trace.customdata or (), trace.x, trace.y, strict=True)
    }


def test_each_line_is_drawn_once_in_the_range_that_holds_its_bound(partly):
    figure, branches = figures.grid_map(partly), partly.grid.branches
    at = {tuple(np.float32(place)): bus for bus, place in bus_places(figure).items()}
    bound = {
        (branches.from_bus[row], branches.to_bus[row]): each["bound_mw"]
        for row, each in enumerate(partly.false_flow["branches"])
    }
    drawn, widths = Counter(), []
    for trace in (each for each in figure.data if each.mode == "lines"):
        points = np.c_[trace.x, trace.y].reshape(-1, 3, 2)
        lines = [(at[tuple(one)], at[tuple(other)]) for one, other, _ in points]
        drawn.update(lines)
        if trace.name.startswith("No bound"):
            assert trace.line.dash
            assert {bound[line] for line in lines} == {None}
            continue
        low, high = re.match(r"(\S+) to (\S+) MW", trace.name.replace("Up", "0")).groups()
        assert all(float(low) <= bound[line] <= float(high) for line in lines)
        assert not trace.line.dash
        widths.append(trace.line.width)
    assert drawn == Counter(bound.keys())
    assert len(widths) > 2
    assert widths == sorted(set(widths))


def test_meters_are_marked_at_their_own_end_and_new_apart_from_given(partly):
    plan = gridmtd.plan("case14", device_price=1, meter_price=5, protected_meters="to:2")
    figure = figures.grid_map(plan)
    given, new = (trace for trace in figure.data if trace.ids)
    assert (given.ids, new.ids) == (("to:2",), plan.new_meters)
    assert given.marker.symbol != new.marker.symbol
    assert given.hovertext == ("to:2, the MW meter at bus 5 (Bus 5 HV) on line 1-5",)
    near, far = (np.subtract(bus_places(figure)[bus], (*given.x, *given.y)) for bus in (5, 1))
    assert np.linalg.norm(near) < np.linalg.norm(far) / 2
    assert near @ far == pytest.approx(-np.linalg.norm(near) * np.linalg.norm(far))
    closing = next(t for t in figures.grid_map(partly).data if "not in the bounds" in str(t.name))
    assert set(closing.ids) == set(partly.closing_meters)


def test_an_injection_meter_is_clear_of_its_buss_lines():
    grid = gridmtd.load("case14")
    figure = figures.grid_map(gridmtd.assess(grid, protected_meters="bus:2,bus:4,bus:6,bus:8"))
    places = {bus: complex(*place) for bus, place in bus_places(figure).items()}
    ends = list(zip(grid.branches.from_bus, grid.branches.to_bus, strict=True))
    meters = next(trace for trace in figure.data if trace.ids)
    for name, x, y in zip(meters.ids, meters.x, meters.y, strict=True):
        bus = int(name.removeprefix("bus:"))
        lines = np.array([places[sum(pair) - bus] - places[bus] for pair in ends if bus in pair])
        apart = abs(np.angle(lines / (complex(x, y) - places[bus])))
        assert apart.min() >= 0.99 * np.pi / len(lines)


def test_maps_side_by_side_share_one_scale(partly):
    tight = gridmtd.plan("case14", device_price=9, meter_price=1)
    lines = [trace for trace in figures.grid_map([tight, partly]).data if trace.mode == "lines"]
    colours = {trace.name: trace.line.color for trace in lines}
    assert all(trace.line.color == colours[trace.name] for trace in lines)
    assert len(set(colours.values())) == len(colours)
    assert sorted(trace.name for trace in lines if trace.showlegend) == sorted(colours)
