"""Units beside the names of meters. The case has 100 MVA and 345 kV for its base."""

import math

import pandas as pd
import pytest
from exports import long_text, opened, read

import gridmtd

BOTH = pytest.mark.parametrize("live", [False, True])


def every_place(meter, unit, value):
    """One reading, with its unit in each place where exports put one."""
    return [
        f"time,{meter} ({unit})\n0,{value}\n",
        f"{meter}[{unit}]\n{value}\n",
        f"time,{meter}\n,Feeder\n,{unit}\n0,{value}\n",
        f"{meter}\n[{unit}]\n{value}\n",
        long_text([(0, f"{meter} ({unit})", value)]),
        long_text([(0, meter, value)], f"time,tag,Value ({unit})"),
        long_text([(0, meter, value, unit)], "time,tag,value,Unit"),
    ]


@BOTH
@pytest.mark.parametrize(
    ("meter", "unit", "value", "expected"),
    [
        ("bus:1", "MW", 90, 90),
        ("from:1-4-1", "kW", 90_000, 90),
        ("to:2", "W", 2e9, 2000),
        ("bus:1", "p.u.", 0.9, 90),
        ("q_bus:1", "kVAr", 500, 0.5),
        ("vm:1", "kV", 379.5, 1.1),
        ("vm:1", "%", 98, 0.98),
        ("va:1", "rad", math.pi / 6, 30),
        ("i_from:1", "kA", 0.2, 200),
    ],
)
def test_a_unit_is_converted_wherever_it_stands(meter, unit, value, expected, live, write):
    for text in [*every_place(meter, unit, value), f"{meter} {unit}\n{value}\n"]:
        found = read(text, write, live)
        assert found.values == [[pytest.approx(expected)]]
        assert ("converted" in found.notices) == (unit != "MW")


@pytest.mark.parametrize(("meter", "unit"), [("bus:1", "kWh"), ("bus:1", "MVA"), ("q_to:1", "MW")])
def test_a_unit_of_something_else_is_refused(meter, unit, write):
    for text in every_place(meter, unit, 5):
        with pytest.raises(gridmtd.InputError, match=f"row [12].*{unit}.* cannot be converted"):
            read(text, write)


def test_units_that_are_unknown_or_disagree(write):
    assert "'hp' is not known" in read("time,bus:1\n,hp\n0,5\n", write).notices
    with pytest.raises(gridmtd.InputError, match="'hp' is not a unit"):
        read("bus:1 (hp)\n5\n", write)
    with pytest.raises(gridmtd.InputError, match="in MW and in kW"):
        read("bus:1 (MW)\nkW\n5\n", write)
    with pytest.raises(gridmtd.InputError, match="no base kV"):
        gridmtd.check("case14", write("vm:1 (kV)\n132\n"))


@pytest.mark.parametrize(("scale", "expected"), [(1, 90), (-1, -90), (-0.001, -90), (0.002, 180)])
def test_a_scale_and_a_unit_never_convert_twice(scale, expected, write):
    meters = pd.DataFrame({"meter": ["bus:1"], "tag": ["Mill"], "scale": [scale]})
    for text in every_place("Mill", "kW", 90_000):
        found = read(text, write, meters=meters)
        assert found.values == [[pytest.approx(expected)]]
        assert ("not the unit" in found.notices) == (scale == 0.002)


def test_a_tag_keeps_what_only_looks_like_a_unit():
    meters = pd.DataFrame({"meter": ["bus:1", "bus:2"], "tag": ["Tie (W)", "Mill (kW)"]})
    frame = pd.DataFrame({"Tie (W)": [5.0], "Mill (kW)": [2000.0], "Mill (kVAr)": [1.0]})
    with opened(frame, meters) as readings:
        assert readings.first.values.tolist() == [[5, 2]]


@pytest.mark.parametrize(("unit", "notice"), [("A", "'A' is not known"), ("MWh", "an hour's")])
def test_a_letter_or_hourly_energy_in_a_cell_leaves_the_value_as_it_is(unit, notice, write):
    for text in (f"time,bus:1\n,{unit}\n0,5\n", f"time,tag,value,unit\n0,bus:1,5,{unit}\n"):
        found = read(text, write)
        assert (found.values, notice in found.notices) == ([[5]], True)
    with pytest.raises(gridmtd.InputError, match="cannot be converted"):
        read(f"bus:1 ({unit})\n5\n", write)


def test_a_row_of_units_does_not_keep_a_table_from_being_sorted(write):
    found = read("time,bus:1\n,MW\n10:01,1\n10:00,0\n", write)
    assert (found.values, "is not a time" in found.notices) == ([[0], [1]], False)


@pytest.mark.parametrize(("cell", "value"), [("+1.5", 1.5), (".5", 0.5), ("1 500", 1500)])
def test_a_first_row_of_numbers_is_no_header_whatever_its_time(cell, value, write):
    assert read(f"time,bus:1\nbase,{cell}\npeak,2\n", write).values == [[value], [2]]


def test_a_tag_with_a_column_of_its_own_is_not_read_from_one_with_a_unit(write):
    meters = pd.DataFrame({"meter": ["bus:1"], "tag": ["Mill"]})
    found = read("time,Mill (MW),Mill\n0,7,5\n", write, meters=meters)
    assert (found.values, "'Mill (MW)'" in found.notices) == ([[5]], True)
