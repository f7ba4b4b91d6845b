"""The IEEE common format, against MATPOWER's copy of the same grid."""

import contextlib

import pytest
from hypothesis import given, strategies
from twins import contents, edited, results

import gridmtd
from gridmtd.formats.grids.common_format import parse_cdf, read_cdf


def common_format(grid):
    """A grid with one unit at a bus at most, in the format's fixed columns."""
    b, units = grid.buses, grid.generators
    made = {bus: row for row, bus in enumerate(units.bus)}
    cards = [f" 01/02/03 {'MADE UP':<20} {grid.base_mva:<6.1f} 2003 W", "BUS DATA FOLLOWS 1 ITEMS"]
    for i, bus in enumerate(b.id):
        mw, pu = (units.p_mw[made[bus]], units.vm_pu[made[bus]]) if bus in made else (0, 0)
        cards.append(
            f"{bus:4} {'Bus':<12} 1  1 {b.kind[i] if bus in made else 0:2} {1:6.3f}{0:7.2f}"
            f"{b.load_mw[i]:9.2f}{b.load_mvar[i]:10.2f}{mw:8.2f}{0:8.2f} {0:7.2f} {pu:6.3f}"
            f"{99:8.2f}{-99:8.2f}{0:8.4f}{b.shunt_mvar[i] / grid.base_mva:8.4f}    0"
        )
    cards += ["-999", "BRANCH DATA FOLLOWS 1 ITEMS"]
    t = grid.branches
    cards += [
        f"{t.from_bus[i]:4} {t.to_bus[i]:4}  1 1  1 {int(t.tap[i] > 0)}{t.r_pu[i]:10.5f}"
        f"{t.x_pu[i]:11.5f}{t.charging_pu[i]:10.4f}    0     0     0    0 0  "
        f"{t.tap[i]:6.4f} {0:7.2f}"
        for i in range(len(t))
    ]
    return "\n".join([*cards, "-999", "END OF DATA", ""])


TWIN = gridmtd.load("case14")
CDF = common_format(TWIN)
FIRST_BRANCH = "   1    2  1 1  1 0   0.01938    0.05917    0.0528    0     0     0    0 0  0.0000"


@pytest.mark.parametrize(("label", "ending"), [("", "cdf"), ("TAPE\n", "txt")])
def test_the_common_format_matches_its_twin(write, label, ending):
    grid = gridmtd.load(write(label + CDF, f"grid.{ending}"))
    assert results(grid) == pytest.approx(results(TWIN))
    assert (grid.notices, grid.branches.transformer.sum()) == ((), 3)


def test_the_ending_does_not_matter(write):
    assert contents(read_cdf(write(CDF, "grid.IEEE"))) == contents(parse_cdf(CDF, "grid"))


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_commas_or_tabs_may_stand_for_columns(delimiter):
    cards = [delimiter.join(card.split()) for card in CDF.replace("MADE UP", "OURS").split("\n")]
    assert contents(parse_cdf("\n".join(cards), "grid")) == contents(parse_cdf(CDF, "grid"))


@pytest.mark.parametrize(
    ("card", "expected"),
    [
        ("   1    2  1  1      0.0193    0.0591      0.05   0", (0.0193, 0.0591, 0.05, 0)),
        (
            "   1    2  1 1  1 00.01938123-0.059171230.0528000012345",
            (0.01938123, -0.05917123, 0.0528, 12345),
        ),
        (
            "   1    2  1 1  1 0  0.0193    0.05917123  0.05282150",
            (0.0193, 0.05917123, 0.05282, 150),
        ),
    ],
    ids=["blank labels", "full columns", "a column over"],
)
def test_numbers_keep_every_digit(card, expected):
    table = parse_cdf(edited(CDF, FIRST_BRANCH + "    0.00", card), "grid").branches
    assert (table.r_pu[0], table.x_pu[0], table.charging_pu[0], table.rating_mva[0]) == expected


@pytest.mark.parametrize(("circuit", "name"), [("1", "1-2-2"), ("0", "1-2-2"), ("A", "1-2-A")])
def test_parallel_branches_get_circuits_of_their_own(circuit, name):
    grid = parse_cdf(edited(CDF, "   1    5  1 1  1", f"   1    2  1 1  {circuit}"), "grid")
    assert grid.branches.name[:2] == ("1-2-1", name)


@pytest.mark.parametrize(
    ("old", "new", "notice"),
    [
        ("1 1   0.00000    0.20912", "1 2   0.00000    0.20912", "automatic tap control of 4-7-1"),
        ("1 1   0.00000    0.20912", "1 4   0.00000    0.20912", "automatic flow control of 4-7-1"),
        ("100.0  2003", "       2003", "no MVA base"),
    ],
)
def test_what_is_not_modelled_is_named(old, new, notice):
    assert notice in parse_cdf(edited(CDF, old, new), "grid").notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CDF[:-100], "cut short"),
        (CDF[:500], "cut short"),
        ("1 2 0.1\n", "not in the IEEE common format"),
        (edited(CDF, "0.05917", "       "), "line 19: the branch has no reactance"),
        (edited(CDF, "0.05917", "0.O5917"), "line 19: X cannot be '0.O5917'"),
        (edited(CDF, "0.05917", "0.1 0.2"), "line 19: two numbers"),
        (edited(CDF, "   1    2  1 1", "   1   99  1 1"), "line 19: unknown bus 99"),
    ],
    ids=["branches", "buses", "other", "blank", "letter", "crowded", "bus"],
)
def test_faults_are_named(text, message):
    with pytest.raises(gridmtd.InputError, match=message):
        parse_cdf(text, "grid")


@given(
    strategies.integers(0, len(CDF)),
    strategies.integers(0, 9),
    strategies.text("0,-. \n19e", max_size=6),
)
def test_damage_gives_a_grid_or_an_input_error(start, length, inserted):
    with contextlib.suppress(gridmtd.InputError):
        parse_cdf(CDF[:start] + inserted + CDF[start + length :], "grid")
