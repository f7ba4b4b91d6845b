"""What the records of a RAW file mean: by hand, and against PowSyBl on random networks."""

import math

import numpy as np
import pytest
from reference import DATA

import gridmtd
from gridmtd.formats.grids.psse import parse_psse


def text_of(name):
    return (DATA / "grids" / f"raw_{name}.raw").read_text()


def edited(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return parse_psse(text, "a")


def with_records(section, records, text=None):
    """A file, by default the triangle, with more records at the end of a section."""
    end = f"0 / END OF {section} DATA"
    return edited(text or text_of("q_with_comment"), end, f"{records}\n{end}")


def flows(grid):
    return [flow["before_mw"] for flow in gridmtd.assess(grid).flows]


def test_a_correction_table_scales_the_impedance():
    assert flows(edited(text_of("impedance_correction"))) == pytest.approx([45, 45, 45])


@pytest.mark.parametrize(
    ("table", "winding", "factor"),
    [
        ("1,0.9,1.0,1.1,3.0", "1.05,0,0,0,0,0,0", 2.5),
        ("1,0.9,1.0,1.1,3.0,0,0,0,0", "1.3,0,0,0,0,0,0", 3),
        ("1,-30,2.0,0,1.0,30,4.0", "1.0,0,10,0,0,0,-3", 2),
        ("1,-30,2.0,0,1.0,30,4.0", "1.0,0,-15,0,0,0,0", 1.5),
    ],
)
def test_tables_go_by_ratio_or_by_angle(table, winding, factor):
    text = text_of("impedance_correction")
    grid = edited(text, "1,0.9,2.0,1.1,2.0", table, "\n1.0,0,0,0,0,0,0", f"\n{winding}")
    assert grid.branches.x_pu[2] == pytest.approx(0.1 * factor)


def test_newer_tables_are_complex_and_run_over_lines():
    text = (DATA / "harbour.raw").read_text().replace("33,0,0.0,0.0,0.0\n0.98", "33,2,0,0,0\n1")
    tables = "1,0.9,5,0,1.1,5,0,0,0,0\n2,0.8,9,0,1.0,1,0.5\n1.04,3,0.5,0,0,0"
    branches = with_records("IMPEDANCE CORRECTION", tables, text).branches
    assert complex(branches.r_pu[5], branches.x_pu[5]) == pytest.approx((0.002 + 0.1j) * (2 + 0.5j))


def test_a_missing_table_is_reported():
    grid = edited(text_of("impedance_correction"), "1,0.9,2.0,1.1,2.0\n", "")
    assert "missing impedance correction table of 1-3-1" in grid.notices[0]


def test_a_generator_at_a_load_bus_is_off():
    grid = edited(text_of("generator_at_type1_bus"))
    assert flows(grid) == pytest.approx([30, 30, 60])
    assert "bus 3 count as off" in grid.notices[0]


def test_a_leg_without_reactance_acts_like_a_very_short_one():
    exact = edited(text_of("zero_star_leg"))
    near = edited(text_of("zero_star_leg"), "0,0.3,100", "0,0.299,100")
    one, other = (gridmtd.assess(grid, model="ac").to_dict()["ac"] for grid in (exact, near))
    assert exact.branches.x_pu[5] == 0
    assert one["losses_before_mw"] == pytest.approx(other["losses_before_mw"], rel=1e-2)
    assert one["voltage_range_before_pu"] == pytest.approx(other["voltage_range_before_pu"], 1e-3)
    assert flows(exact)[:3] == pytest.approx(flows(near)[:3], abs=0.5)


def test_loads_count_each_part_and_their_own_generation():
    old, new = "30.0, 5.0, 6.0,0.0,4.0,0.0,1,1", "30,5,6,1,4,-2,1,1,0,7,3,1"
    grid = edited((DATA / "harbour.raw").read_text(), old, new)
    assert (grid.buses.load_mw[3], grid.buses.load_mvar[3]) == (33, 5)
    assert "AC results only: voltage dependence of the load at bus 104" in grid.notices[0]


def test_a_set_point_for_another_bus_is_not_held_at_this_one():
    grid = edited((DATA / "harbour.raw").read_text(), "-100.0,1.01,0,", "-100.0,0.9,105,")
    assert grid.generators.vm_pu[1] == 1.01
    assert "remote voltage control from bus 103" in grid.notices[0]


@pytest.mark.parametrize(
    ("section", "records", "notice"),
    [
        ("FACTS DEVICE", "'F',1,2,1,50", "follows: series FACTS device F."),
        ("FACTS DEVICE", "'F',1,2,0,50", None),
        ("MULTI-TERMINAL DC", "'M',1,1,1,1\n1,4\n1,1\n1,2", "follows: multi-terminal DC line M."),
        ("GNE", "'G','model',1,2,1,1,0\n1,1,2\n0\n0", "follows: GNE device G."),
        ("INDUCTION MACHINE", "2,'1',1", "follows: induction machine at bus 2."),
        ("SWITCHED SHUNT", "2,1,0,1,1.1,0.9,0,100,'',5", "switching of the shunt at bus 2."),
        ("AREA", "1,1,50.0,10.0,'WEST'", None),
        ("MULTI-SECTION LINE", "1,3,'&1',1,2", None),
    ],
)
def test_the_rest_is_reported_if_it_matters(section, records, notice):
    notices = with_records(section, records).notices
    assert [each.endswith(notice) for each in notices] == ([True] if notice else [])


def test_converters_draw_reactive_power():
    grid = edited(text_of("hvdc"))
    lowest, _ = gridmtd.assess(grid, model="ac").to_dict()["ac"]["voltage_range_before_pu"]
    assert lowest == pytest.approx(0.934, abs=5e-4)
    assert "exact reactive draw of DC line LINK" in grid.notices[0]  # 110 kV cannot make 300


@pytest.mark.parametrize(
    ("order", "sent", "received"), [("1,5,-60", 60.2, 60), ("2,5,200", 60.2, 60)]
)
def test_a_converters_angle_follows_from_its_tap(order, sent, received):
    def bridge(bus, kv, degrees):
        valves = kv / math.cos(math.radians(degrees)) * math.pi / (3 * math.sqrt(2))
        return f"{bus},1,40,5,0,0,230,{valves / 230},1.0"

    grid = with_records(
        "TWO-TERMINAL DC", f"'L',{order},300\n{bridge(1, 301, 15)}\n{bridge(3, 300, 30)}"
    )
    link = grid.dc_lines
    assert (link.from_mw[0], link.to_mw[0]) == pytest.approx((sent, received))
    assert link.from_mvar[0] == pytest.approx(-sent * math.tan(math.radians(15)))
    assert link.to_mvar[0] == pytest.approx(-received * math.tan(math.radians(30)))
    assert grid.source_notices == ()


def test_a_link_runs_below_a_voltage_that_its_taps_cannot_reach():
    kv = 3 * math.sqrt(2) / math.pi * 230 * math.cos(math.radians(10))
    records = "'L',2,0,1000,400\n1,1,40,10,0,0,230,1,1,1.1,1\n3,1,40,10,0,0,230,1.2,1,1.1,1"
    link = with_records("TWO-TERMINAL DC", records).dc_lines
    assert link.from_mw[0] == pytest.approx(kv)
    assert link.from_mvar[0] == pytest.approx(-kv * math.tan(math.radians(10)))


def test_a_voltage_source_link_has_losses_and_set_points():
    records = "'V',1,1.0\n2,1,1,101,1.03,500,0,0\n3,2,2,99,0.8,0,1.0,0"
    link = with_records("VSC DC LINE", records).dc_lines
    # 1 kA: 1 MW is lost in the line, 1 MW at bus 3 and 0.5 MW at bus 2.
    assert (link.from_mw[0], link.to_mw[0]) == pytest.approx((101.5, 99))
    assert (link.from_vm_pu[0], link.to_vm_pu[0]) == (1.03, 0)
    assert link.to_mvar[0] == pytest.approx(99 * 0.75)


def test_magnetising_losses_in_watts_stay_at_bus_i():
    old, new = "1,3,0,'1',2,1,1,0,0", "1,3,0,'1',2,1,2,300000,0.005"
    branches = edited(text_of("default_windv"), old, new).branches
    assert (branches.from_g_pu[2], branches.from_b_pu[2]) == pytest.approx((0.003, -0.004))


def random_raw(seed, count=9):
    """A ring with chords. Each transformer has its own units, ratios and shifts."""
    random = np.random.default_rng(seed)
    draw, kv = random.uniform, dict(enumerate(random.choice([110.0, 220.0], count), start=1))

    def transformer(ends):
        cw, cz = random.integers(1, 4, 2)
        pairs, windings = [], []
        for _ in range(1 if len(ends) == 2 else 3):
            base = 100 if cz == 1 else draw(80, 120)
            r, x = draw(0.002, 0.004), draw(0.1, 0.13)
            pairs.append(f"{r * base * 1e6 if cz == 3 else r},{x},{base}")
        for bus in ends:
            nominal = kv[bus] * draw(0.98, 1.02)
            ratio = draw(0.97, 1.03) * (kv[bus] if cw == 2 else 1)
            windings.append(f"{ratio},{nominal},{draw(-3, 3)},0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0")
        if len(ends) == 2:
            windings[1] = ",".join(windings[1].split(",")[:2])
        first = f"{','.join(map(str, [*ends, 0][:3]))},'T',{cw},{cz},1,0,0,2,'',1,1,1.0"
        return "\n".join([first, ",".join(pairs) + ",1.0,0.0" * (len(ends) == 3), *windings])

    ends = [(bus, bus % count + 1) for bus in kv] + [(1, 4), (2, 7), (5, 9)]
    sections = [
        [f"{bus},'B',{kv[bus]},{ {1: 3, 5: 2}.get(bus, 1) },1,1,1,1.0,0.0" for bus in kv],
        [f"{bus},'1',{int(bus != 6)},1,1,{draw(5, 30)},{draw(0, 9)},0,0,0,0,1,1" for bus in kv],
        [f"3,'1',1,0,{draw(-9, 9)}"],
        [f"{bus},'1',50,0,900,-900,{draw(1, 1.03)},0,100,0,1,0,0,1,1,100,500,0" for bus in (1, 5)],
        [
            f"{one},{other},'1',{draw(0, 0.02)},{draw(0.05, 0.2)},{draw(0, 0.05)},0,0,0,"
            f"{draw(0, 0.002)},{draw(-0.03, 0.03)},{draw(0, 0.002)},{draw(-0.03, 0.03)},1"
            for one, other in ends
            if kv[one] == kv[other]
        ],
        [
            transformer(pair)
            for pair in [*ends, (3, 6, 8)]
            if len(pair) > 2 or kv[pair[0]] != kv[pair[1]]
        ],
        *[[]] * 10,
        [f"7,0,0,1,1.1,0.9,0,100,'',{(step := draw(1, 9))},1,{step}"],
    ]
    body = "".join("".join(f"{record}\n" for record in section) + "0\n" for section in sections)
    return f"0,100.0,33,0,0,50.0\nrandom\n\n{body}0\n0\nQ\n"


@pytest.mark.parametrize("seed", range(8))
def test_random_networks_match_powsybl(write, seed):
    pypowsybl = pytest.importorskip("pypowsybl", reason="needs the extra 'powsybl'")
    path = write(random_raw(seed), "random.raw")
    grid, network = gridmtd.load(path), pypowsybl.network.load(path)
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        use_reactive_limits=False,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"},
    )

    pypowsybl.loadflow.run_dc(network, settings)
    theirs = {name[2:]: mw for name, mw in network.get_branches().p1.items()}
    star = network.get_3_windings_transformers().iloc[0]
    theirs |= {f"3-6-8-T winding {n}": star[f"p{n}"] for n in (1, 2, 3)}
    ours = {flow["name"]: flow["before_mw"] for flow in gridmtd.assess(grid).flows}
    assert ours == pytest.approx(theirs, abs=1e-6)

    pypowsybl.loadflow.run_ac(network, settings)
    branches, star = network.get_branches(), network.get_3_windings_transformers().iloc[0]
    losses = (branches.p1 + branches.p2).sum() + star.p1 + star.p2 + star.p3
    ac = gridmtd.assess(grid, model="ac").to_dict()["ac"]
    assert ac["losses_before_mw"] == pytest.approx(losses, abs=1e-5)
