"""PowerWorld's `.aux` files, against RAW twins and a triangle whose flows are known."""

import contextlib
import re

import pytest
from hypothesis import given, strategies
from reference import DATA
from twins import contents, edited, flows, results

import gridmtd
from gridmtd.formats.grids.powerworld import parse_aux
from gridmtd.formats.grids.psse import parse_psse

AUX, RAW = ((DATA / "grids" / f"estuary.{ending}").read_text() for ending in ("aux", "raw"))
TRIANGLE = (DATA / "grids" / "aux_base.aux").read_text()
CONCISE = dict(
    pair.split("=")
    for pair in re.findall(
        r"\S+",
        "VariableName=Option ValueField=Value BusName=Name BusNomVolt=NomkV BusSlack=Slack "
        "BusG:1=NomG BusB:1=NomB BusPUVolt=Vpu BusAngle=Vangle GenID=ID GenStatus=Status "
        "GenVoltSet=VoltSet GenRegNum=RegBusNum GenMWSetPoint=MWSetPoint GenMWMax=MWMax "
        "GenAVRAble=AVR LoadID=ID LoadStatus=Status LoadSMW=SMW LoadSMVR=SMvar ShuntID=ID "
        "SSStatus=Status SSCMode=ShuntMode SSNMW=MWNom SSNMVR=MvarNom BusNum:1=BusNumTo "
        "LineCircuit=Circuit LineStatus=Status LineR=R LineX=X LineC=B LineAMVA=LimitMVAA "
        "XFNominalKV=XFNomkVbaseFrom XFNominalKV:1=XFNomkVbaseTo LineR:1=Rxfbase LineX:1=Xxfbase "
        "XfrmerMagnetizingG:1=Gmagxfbase XfrmerMagnetizingB:1=Bmagxfbase LinePhase=Phase "
        "XFFixedTap=TapFixedFrom XFFixedTap:1=TapFixedTo LineTap:1=Tapxfbase",
    )
)
ENDS = "BusNum,BusNum:1,LineCircuit"


def block(kind, fields, *rows):
    return "\n".join([f"DATA ({kind}, [{fields}])", "{", *rows, "}", ""])


def aux(*pairs, plus=""):
    return parse_aux(edited(AUX, *pairs) + plus, "estuary")


def raw(*pairs):
    return parse_psse(edited(RAW, *pairs), "estuary")


def triangle(plus="", *pairs):
    return parse_aux(edited(TRIANGLE, *pairs) + plus, "triangle")


def test_own_bases_fixed_taps_shifts_and_set_points_match_the_twin():
    grid, twin = gridmtd.load(DATA / "grids" / "estuary.aux"), raw()
    assert results(grid) == pytest.approx(results(twin), rel=1e-5)
    assert (grid.branches.name, grid.notices) == (twin.branches.name, ())
    assert list(grid.branches.transformer) == list(twin.branches.transformer)


@pytest.mark.parametrize(
    ("name", "direct"),
    [
        ("base", 60),
        ("concise_mw", 60),
        ("transformer_object", 60),
        ("tap_devicetype", 90 * 0.2 / 0.29),
        ("tap_linexfmr", 90 * 0.2 / 0.29),
    ],
)
def test_the_triangle_has_its_flows(name, direct):
    grid = gridmtd.load(DATA / "grids" / f"aux_{name}.aux")
    assert flows(grid) == pytest.approx([90 - direct, 90 - direct, direct])
    assert (grid.generators.p_mw[0], grid.notices) == (90, ())


def concise(text):
    text = re.sub(r"[\w:]+", lambda name: CONCISE.get(name[0], name[0]), text)
    text = text.replace("Bus, [BusNum", "Bus, [Number").replace("ch, [BusNum", "ch, [BusNumFrom")
    return re.sub(r"DATA \((\w+), \[([^\]]*)\]\)", r"\1 named (\2)", text)


def with_commas(text):
    text = re.sub(
        r'(?m)^[\d"].*', lambda row: ", ".join(re.findall(r'".*?"|//.*|\S+', row[0])), text
    )
    return text.replace("])", "], AUXCSV, YES)").replace('"Closed", ', "Closed,\n", 3)


@pytest.mark.parametrize(
    "respell",
    [
        concise,
        with_commas,
        lambda text: re.sub(r"\([^)]*\)|DATA|Closed|Open", lambda m: m[0].swapcase(), text),
        lambda text: text.replace("DATA (", "DATA Mine\n( // a {comment}\n"),
        lambda text: text.replace('"Closed" ', '"Closed" // "it runs on\n\n'),
        lambda text: text.replace(")\n{\n", ") { ").replace('"ALL"\n}', '"A // }" }'),
        lambda text: text.replace(
            '"YES"\n', '"YES"\n<SUBDATA ReactiveCapability>\n}\n</SUBDATA>\n'
        ),
        lambda text: text.replace("LineX,", "LineX:0:9:6,").replace("[BusNum,", "[ BusNum:0 ,"),
        lambda text: text[text.index("DATA (Gen") :] + text[: text.index("DATA (Gen")],
        lambda text: text + "SCRIPT a\n{ EnterMode(RUN); SetData(Bus, [Selected], [NO], ALL); }",
        lambda text: text + block("Contingency", "CTGLabel", '"one" "too many'),
        lambda text: text + block("Branch", f"{ENDS},CustomString,LineMW:1,Later", '1 2 1 "a" 9 0'),
    ],
    ids=lambda _: "",
)
def test_the_way_of_writing_changes_nothing(respell):
    assert respell(AUX) != AUX
    assert contents(parse_aux(respell(AUX), "estuary")) == contents(aux())


@pytest.mark.parametrize(
    ("kind", "keys", "values"),
    [
        ("Branch", ENDS, '1 3 " 1"'),
        ("Branch", ENDS, "3 1 1"),
        ("Branch", "BusName_NomVolt,BusName_NomVolt:1,Circuit", '"alder_220.00" "Cedar _220" 1'),
        ("Branch", "BusNameFrom,BusNameTo", "Alder Cedar"),
        ("Branch", "ObjectID", "\"Branch 1 3 '1'\""),
        ("Branch", "ObjectID", "\"Branch 'the tie'\""),
        ("Transformer", "Label", '"The Tie"'),
    ],
)
def test_a_later_row_changes_the_object_that_it_names(kind, keys, values):
    labelled = block("Branch", f"{ENDS},AllLabels", '1 3 1 "direct,the tie"')
    grid = triangle(labelled + block(kind, f"{keys},Status", f"{values} Open"))
    assert (list(grid.branches.in_service), grid.notices) == ([True, True, False], ())


def test_rows_keep_the_order_of_the_section_that_gives_their_reactance():
    first = block("Transformer", f"{ENDS},XFAuto", "1 3 1 NO")
    assert parse_aux(first + TRIANGLE, "triangle").branches.name == ("1-2-1", "2-3-1", "1-3-1")


@pytest.mark.parametrize(
    ("plus", "mw"),
    [
        (block("Load", "BusNum,ID,MW", "3 1 45"), 45),
        (block("Load", "BusNum,ID,IMW,ZMW", "3 1 4 5"), 99),
        (block("Load", "BusNum,ID,DistMWInput", "3 1 30"), 60),
        (block("Load", "BusNum,SMW", "2 1", "2 2"), 93),
        (block("Load", "BusNum,ID,SMW", "2 2 4", '2 "" 1', '2 "" 2'), 97),
        (block("Bus", "BusNum,BusLoadMW", "2 7", "3 90"), 97),
    ],
    ids=["a later total", "parts", "own generation", "no IDs", "some IDs", "a bus's total"],
)
def test_every_form_of_load_counts(plus, mw):
    assert triangle(plus).buses.load_mw.sum() == mw


@pytest.mark.parametrize(
    "device", ["Breaker", "DISCONNECT", "Load Break Disconnect", "Fuse", "ZBR"]
)
def test_a_closed_switch_joins_its_buses_and_an_open_one_does_not(device):
    text = edited((DATA / "grids" / "aux_breaker.aux").read_text(), "Breaker", device)
    closed = parse_aux(text, "triangle")
    assert (closed.network.nodes, list(closed.branches.movable)) == (3, [True, True, True, False])
    assert flows(closed) == pytest.approx([30, 30, 60])
    opened = parse_aux(text + block("Branch", f"{ENDS},Status", "4 3 1 Open"), "triangle")
    assert (opened.network.nodes, flows(opened)) == (4, pytest.approx([90, 90, 0]))


def test_a_plan_that_has_a_closed_switchs_token_reactance_opens():
    case = DATA / "grids" / "aux_breaker.aux"
    rows = {"from_bus": [1, 2, 1, 4], "to_bus": [2, 3, 4, 3], "x_pu": [0.1, 0.1, 0.1, 1e-5]}
    saved = {"format_version": 1, "grid": rows, "devices": [{"branch": 1, "ratio": 0.8}]}
    assert dict(gridmtd.load_move(case, saved)) == {1: 0.8}
    rows["x_pu"][3] = 0.1
    with pytest.raises(gridmtd.InputError, match=r"has reactance 0\.1 in the plan"):
        gridmtd.load_move(case, saved)


def test_a_branch_that_is_open_only_by_its_derived_status_gets_a_notice():
    for fields, row, notices in (("", "", 1), (",Status", "Closed", 0)):
        grid = triangle(block("Branch", f"{ENDS},X,DerivedStatus{fields}", f"1 3 2 0.1 Open {row}"))
        assert sum("DerivedStatus" in each for each in grid.notices) == notices


def test_a_tap_counts_where_the_file_gives_no_type():
    grid = triangle(block("Branch", f"{ENDS},Tap", "1 3 1 0.9", "1 2 1 1"))
    assert list(grid.branches.tap) == [0, 0, 0.9]


def test_a_switch_with_a_real_impedance_keeps_it_and_takes_no_device():
    grid = triangle(block("Branch", f"{ENDS},BranchDeviceType", "1 3 1 ZBR"))
    assert flows(grid) == pytest.approx([30, 30, 60])
    assert list(grid.branches.movable) == [True, True, False]


@pytest.mark.parametrize(
    ("field", "value"), [("XFFixedTap", 0.9), ("XFNomkVbaseFrom", 198), ("Tapxfbase", 0.9)]
)
def test_each_part_of_a_ratio_counts_beside_a_reactance_on_the_systems_base(field, value):
    grid = triangle(block("Transformer", f"{ENDS},{field}", f"1 3 1 {value}"))
    assert flows(grid)[2] == pytest.approx(90 * 0.2 / 0.29)


def test_an_infinite_rating_is_no_limit():
    grid = triangle(block("Branch", f"{ENDS},LimitMVAA", "1 2 1 inf"))
    assert grid.network.rating_mw[0] == float("inf")


def test_the_concise_names_of_a_dc_lines_ends_get_no_notice():
    grid = triangle(block("DCTransmissionLine", "BusNumRect,BusNumInv,SetPoint", "1 3 60"))
    assert flows(grid) == pytest.approx([10, 10, 20])
    assert "setting" not in "".join(grid.notices)


def test_a_limit_in_amperes_becomes_mva():
    grid = triangle(block("Branch", f"{ENDS},LineLimAmp", "1 2 1 1000"))
    assert grid.branches.rating_mva[0] == pytest.approx(381.05, abs=0.01)


@pytest.mark.parametrize(
    "plus",
    [
        block("Branch", f"{ENDS},LineShuntMW:1,LineShuntMVR:1", "3 4 A 1 -10"),
        block("Branch", f"{ENDS},LineShuntMVR:1", "3 4 A -10")
        + block(
            "LineShunt",
            "BusNumFrom,BusNumTo,Circuit,BusNumLoc,ID,Status,MWNom,MvarNom",
            *("4 3 A 4 1 Closed 1 -4", "3 4 A 4 2 Closed 0 -6", "3 4 A 4 3 Open 0 -9"),
            "3 4 B 4 1 Closed 0 -9",
        ),
    ],
    ids=["totals", "objects"],
)
def test_line_shunts_match_their_twin(plus):
    twin = raw("0.0,90,0,0,0,0,0,0,1", "0.0,90,0,0,0,0,0.02,-0.2,1")
    assert results(aux(plus=plus)) == pytest.approx(results(twin), rel=1e-5)


STAR = block("Bus", "BusNum,BusNomVolt", "5 1")
LEGS = block("Branch", f"{ENDS},LineX,LineTap", "2 5 T 0.02 0.98", "4 5 T 0.04 1", "3 5 T 0.06 1")
PAIRS = "MVABasePriSec,MVABaseSecTer,MVABaseTerPri,XbasePriSec,XbaseSecTer,XbaseTerPri,TapPri"


@pytest.mark.parametrize(
    "plus",
    [
        block(
            "3WXFormer",
            f"BusIDPri,BusIDSec,BusIDTer,Circuit,{PAIRS}",
            "2 4 3 T 100 50 25 0.12 0.1 0.04 0.98",
        ),
        STAR
        + block(
            "3WXFormer",
            "BusName_NomVolt:4,BusNum3W:3,X3W,X3W:1,X3W:2,Tap3W:1",
            '"2 4 3" 5 0.06 0.1 0.08 0.98',
        ),
        STAR + LEGS + block("3WXFormer", "BusName_NomVolt:4,BusNum3W:3,Circuit", '"2 4 3" 5 T'),
    ],
    ids=["own bases", "its star bus", "its legs too"],
)
def test_a_three_winding_transformer_matches_its_twin(plus):
    star = "2,4,3,'T',1,1,1,0,0,2,'',1\n0,0.06,50,0,0.1,50,0,0.08,50\n0.98\n1.0\n1.0\n"
    grid, twin = aux(plus=plus), raw("0 / END OF TRANS", star + "0 / END OF TRANS")
    assert results(grid) == pytest.approx(results(twin), rel=1e-5)
    assert list(grid.branches.movable) == list(twin.branches.movable)


def test_a_dc_line_is_a_fixed_pair_of_injections():
    text = (DATA / "grids" / "aux_named_dc_block.aux").read_text()
    assert flows(parse_aux(text, "triangle")) == pytest.approx([10, 10, 20])
    assert flows(parse_aux(edited(text, "Power", "Blocked"), "a")) == pytest.approx([30, 30, 60])


@pytest.mark.parametrize(
    ("fields", "values", "expected"),
    [
        ("DCLMode,DCLSetPoint", "Power 55", (55, 50)),
        ("DCLMode,DCLSetPoint", "Power -50", (55, 50)),
        ("DCLSetPointMag,DCLSetPointSpecifiedEnd", "50 Inverter", (55, 50)),
        ("DCLMode,DCLSetPoint", "Current 500", (55, 50)),
        ("DCLSetPoint,LineStatus", "55 Open", (0, 0)),
    ],
)
def test_a_dc_line_loses_what_its_resistance_takes(fields, values, expected):
    """0.5 kA at 100 kV is 50 MW, and 20 ohms take 5 MW more."""
    link = block("DCTransmissionLine", f"{ENDS},DCLSetVolt,DCLR,{fields}", f"1 3 1 100 20 {values}")
    table = triangle(link).dc_lines
    assert (table.from_mw[0], table.to_mw[0]) == pytest.approx(expected)


def test_a_vsc_line_feeds_its_set_point():
    fields = "DCName,BusNum,BusNum:1,DCMode,DCSet,DCMode:1,DCSet:1,ACSet:1,ALoss"
    table = triangle(block("VSCDCLine", fields, "Link 1 3 Voltage 100 Power 60 1.02 500")).dc_lines
    assert (table.from_mw[0], table.to_mw[0], table.to_vm_pu[0]) == pytest.approx((60.5, 60, 1.02))


def test_a_cubic_cost_is_fuel_times_its_price_plus_a_fixed_cost():
    fields = "BusNum,GenID,GenCostModel,GenFuelCost,GenFixedCost,GenIOB,GenIOC"
    grid = aux(plus=block("Gen", fields, "1 1 Cubic 2 7 10 0.1", "2 1 Cubic 0 0 0 0"))
    assert [cost.coefficients for cost in grid.generators.cost] == [(0.2, 20, 7), ()]


def on_branch(fields, values):
    return block("Branch", f"{ENDS},{fields}", f"1 3 1 {values}")


@pytest.mark.parametrize(
    ("plus", "notice"),
    [
        (block("MTDCRecord", "Number", "1"), "follows: objects of type MTDCRecord"),
        (block("VoltageControlGroup", "Name", "a"), "AC results only: objects of type Voltage"),
        ("script\n{\nScale(LOAD); OpenWithBreakers(a);\n}", "command Scale, OpenWithBreakers"),
        ("SCRIPT\n{\nSetData(Load, [MW], [0], ALL);\n}", "script command SetData"),
        (on_branch("Novel:2", "3"), "follows: the novel setting of branch 1-3-1"),
        (on_branch("XFTableNum", "3"), "follows: impedance correction table of 1-3-1"),
        (on_branch("XFAuto,LineXFType", "YES Phase"), "follows: automatic flow control of 1-3-1"),
        (on_branch("LineXfmr,LineTap", "NO 0.9"), "follows: tap of what the file calls no"),
        (on_branch("XFMVABase,LineX:1", "100 0.2"), "follows: second, different reactance"),
        (on_branch("BranchDeviceType", "Breaker"), "Closed switch 1-3-1 has more than 0.001 pu"),
        (on_branch("LineX:1", "0.2"), "follows: second, different reactance"),
        (block("Branch", f"{ENDS},X", *["1 3 2 0.1"] * 2), "row of the repeated Branch 1-3-2"),
        (block("Load", "BusNum,ID,MW", *["2 1 5"] * 2), "earlier row of the repeated Load"),
        (block("Load", "BusNum,MW,Mvar", '2 "" 5'), "follows: missing MW of the load at bus 2"),
        ("SCRIPT\n{\nNewCase;\n}\n" + TRIANGLE, "script command NewCase"),
        (on_branch("BranchDeviceType", "UPFC"), "follows: device type 'UPFC' of 1-3-1"),
        (block("Branch", f"{ENDS},X", "3 1 1 0.1"), "1-3-1 is given again"),
        (block("Branch", f"{ENDS},Status", "1 3 2 Open"), "reactance of the open branch 1-3-2"),
        (block("MultiSectionLine", f"{ENDS},Status", "1 3 &1 Open"), "multi-section line 1-3-&1"),
        (block("Load", "BusNum,ID,MW", "2 1 5", "2 1 6"), "earlier row of the repeated Load"),
        (block("Load", "BusNum,MW", "2 5").replace("])", "], DEF, NO)"), "may not create"),
        (block("Load", "BusNum,ZMW", "3 5"), "only: voltage dependence of the load at bus 3"),
        (block("Gen", "BusNum,MWMax", "2 5"), "follows: missing MW of the unit at bus 2"),
        (block("Gen", "BusNum,UseLineDrop", "1 YES"), "only: the uselinedrop setting of gen at"),
        (block("Gen", "BusNum", "1", "<SUBDATA BidCurve>", "0 9", "</SUBDATA>"), "cost curve"),
        (block("Gen", "BusNum", "1", "<SUBDATA Novel>", "</SUBDATA>"), "the novel setting"),
        (block("Shunt", "BusNum,ShuntMode,MvarNom", "2 Discrete 5"), "automatic switching"),
        (block("Shunt", "BusNum,MWNom,MvarNom", "2 1 5"), "shunt at bus 2 counts as drawn"),
    ],
    ids=lambda value: value[-20:].strip(),
)
def test_what_is_not_modelled_is_named(plus, notice):
    assert notice in triangle(plus).notices[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIANGLE[:-5], "line 15: the file is cut short"),
        (TRIANGLE + "DATA (Shunt, [Bus", "line 21: the file is cut short"),
        (TRIANGLE + "DATA (A, [B])\n{\n1\n<SUBDATA C>\n}", "line 24: .* no </SUBDATA>"),
        (TRIANGLE[: TRIANGLE.index("DATA (Branch")], "no Branch objects"),
        (TRIANGLE[TRIANGLE.index("DATA (Gen") :], "no Bus objects"),
        ("a title\n" + TRIANGLE, "line 1: 'a title DATA.* is not the heading"),
        (edited(TRIANGLE, "LoadSMW", "Demand"), "line 13: the load at bus 3 has no MW"),
        (edited(TRIANGLE, "LineX", "Reactance"), "line 17: branch 1-2-1 has no reactance"),
        (edited(TRIANGLE, "0.10 0", "0.10"), "line 17: .* do not fit the 7 fields on line 15"),
        (edited(TRIANGLE, "0.10", "0,10"), "line 17: .* do not fit"),
        (edited(TRIANGLE, "0.10", "inf"), "line 17: LineX cannot be 'inf'"),
        (edited(TRIANGLE, '"Birch"', '"Birch'), "line 4: a quote is never closed"),
        (edited(TRIANGLE, '"Closed" 90 20', "Ajar 90 20"), "line 13: LoadStatus cannot be 'Ajar'"),
        (TRIANGLE + block("Load", "BusNum,MW", "9 1"), "line 23: unknown bus 9"),
        (TRIANGLE + block("Branch", f"{ENDS},Tap", "3 1 1 0.9"), "in the other order"),
        (TRIANGLE + block("DCTransmissionLine", ENDS, "1 3 1"), "has no set-point"),
        (TRIANGLE + block("3WXFormer", "BusName_NomVolt:4", '"1 2 3"'), "1-2-3-1 has no reactance"),
        (TRIANGLE + on_branch("Tap", "1e200"), "too large or too small"),
    ],
    ids=lambda value: value[-20:].strip(),
)
def test_faults_are_named(text, message):
    with pytest.raises(gridmtd.InputError, match=message):
        parse_aux(text, "triangle")


def test_a_binary_file_is_refused_with_the_way_to_export_it(write):
    with pytest.raises(gridmtd.InputError, match="Save Case As, and save it as a PSS/E RAW file"):
        gridmtd.load(write(b"\x98\x3a\0\0", "case.PWB"))


@given(
    strategies.integers(0, len(AUX)),
    strategies.integers(0, 9),
    strategies.text('0,:"/{}-. \n19e', max_size=6),
)
def test_damage_gives_a_grid_or_an_input_error(start, length, inserted):
    with contextlib.suppress(gridmtd.InputError):
        parse_aux(AUX[:start] + inserted + AUX[start + length :], "estuary")
