"""The summary and the page open with the false-flow bound, and what they say of it is so."""

import html
import json
import math
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import gridmtd
from gridmtd.cli.main import app

pytestmark = pytest.mark.usefixtures("command")  # which works in an empty folder
MIX = "plan case14 --device-price 1 --meter-price 5"


def flat(text):
    return " ".join(text.split())


@pytest.fixture
def views(command):
    """A command's JSON, and its summary and its page from after their titles."""

    def views(line):
        text = command(f"{line} --out saved.json --report page.html").stdout
        body = Path("page.html").read_text(encoding="utf-8").split("</h1>")[1].split("<script")[0]
        page = html.unescape(re.sub(r"<[^>]+>", " ", body))
        return (
            json.loads(Path("saved.json").read_text()),
            flat(text.split("\n\n", 1)[1]),
            flat(page),
        )

    return views


def suggested(text):
    """The commands that a summary suggests, as a shell would split them."""
    lines = re.findall(r"^  gridmtd (.*)$", text.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line) for line in lines]


def test_a_plan_that_bounds_every_line_opens_with_the_promise_and_its_limits(views):
    saved, *shown = views(f"{MIX} --within 12")
    flow = saved["false_flow"]
    worst = max(flow["branches"], key=lambda each: each["bound_mw"])
    ends = gridmtd.load("case14").branch_record(worst["branch"])
    unbounded = sum(each["bound_if_move_known_mw"] is None for each in flow["branches"])
    for text in shown:
        assert text.startswith(
            "With these devices and these protected meters, false data that puts any line's flow "
            f"out by {math.ceil(worst['bound_mw'])} MW is caught within 12 moves, 95 times in 100, "
            "however many buses it touches. That holds if it is added to the readings without "
            "seeing them or the move in force, and if the error lasts."
        )
        assert re.search(rf"Worst line \w+ {ends['from_bus']}-{ends['to_bus']} ", text)
        assert f"knows the move, {unbounded} of the 20 lines have no bound" in text
        assert "secret moves from gridmtd schedule, and gridmtd monitor" in text
        assert "the DC model with no further outage, 1 MW noise, and exact data" in text
        assert all(f"{meter} the MW " in text for meter in saved["new_meters"])
        assert not re.search("Note:|any attack|whatever the attacker knows|complete defence", text)


def test_a_plan_that_does_not_opens_with_the_lines_left_and_what_closes_them(views):
    saved, *shown = views("plan case14")
    region = saved["false_flow"]["scalable_regions"][0]
    for text in shown:
        assert text.startswith("13 of the 20 lines have no false-flow bound")
        assert "Protecting 6 meters from tampering would give every line a bound" in text
        assert "--objective guarantee --devices 7 --new-meters 6" in text
        assert "a region of 13 buses (1, 2, 3 and 10 more) can be scaled alike by any" in text
        assert f"To stop that, protect {region['meter']}, the MW" in text
        assert "any line's flow" not in text


def test_meters_alone_have_one_bound_and_need_no_moves(views):
    _, *shown = views("plan case14 --device-price 9 --meter-price 1 --model-error 2")
    for text in shown:
        assert re.match(r"With these protected meters, [^:]* within 30 snapshots", text)
        assert "That holds whatever the attacker knows" in text
        assert "reactances known to 2% and meter gains to 0%" in text
        assert not re.search("Not covered|gridmtd schedule|exact data \\(see", text)


@pytest.mark.slow
def test_the_bound_for_a_known_move_stands_beside_the_other(views):
    tree = (1, 2, 3, 4, 8, 9, 10, 11, 12, 13, 14, 16, 17)  # whose flows say little of branch 7's
    meters = [f"from:{row}" for row in tree]
    Path("move.csv").write_text("branch,ratio\n" + "".join(f"{row},0.8\n" for row in (5, 6, 7, 15)))
    saved, *shown = views(f"assess case14 --plan move.csv --protected-meters {','.join(meters)}")
    flow = saved["false_flow"]
    for text in shown:
        first, known = re.search(
            r"out by ([\d.]+) MW.*the move, the bound is ([\d.]+)", text
        ).groups()
        assert flow["worst_mw"] <= float(first) <= 1.1 * flow["worst_mw"]
        assert 1 <= float(known) / flow["worst_if_move_known_mw"] <= 1.1


@pytest.mark.slow
def test_a_schedule_opens_with_its_own_bound_and_says_if_it_is_too_short(command):
    command(f"{MIX} --out plan.json")
    text = flat(command("schedule case14 --plan plan.json --moves 3 --out moves.json").stdout)
    worst = json.loads(Path("moves.json").read_text())["false_flow"]["worst_mw"]
    assert re.match(rf"Schedule for [^.]* flow out by {math.ceil(worst)} MW is caught", text)
    assert "The bound takes 30 moves, so draw more" in text
    assert "draw more" not in command("schedule case14 --plan plan.json --moves 30").stdout


def test_a_plan_for_the_bound_says_what_to_buy_and_not_its_dimension(views, command):
    line = "plan case5 --objective guarantee --budget 9 --device-price 1 --meter-price 4"
    saved, text, page = views(line)
    devices, meters = len(saved["devices"]), len(saved["new_meters"])
    bounds = [each["bound_mw"] for each in saved["false_flow"]["branches"]]
    percent = 100 * max(bounds[0] / 400, bounds[5] / 240)  # of the two lines that have ratings
    for shown in (text, page):
        assert shown.startswith("With these devices and ")
        assert percent <= float(re.search(r"no bound is over (\S+)%", shown)[1]) <= 1.1 * percent
        assert f"{devices} for new devices and {4 * meters} for meters" in shown
        assert f"costs at least {saved['purchase_limits']['least_price']:g} (proven)" in shown
        assert not re.search("[Ss]tealthy dimension,? (of|[0-9])|Exposed buses", shown)
    assert "The worst bound against money" in page
    moves = command("schedule case5 --plan saved.json --moves 2").stdout
    assert ("either of its limits" in moves, "dimension" in moves) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "plan case14 --candidates 1-9 --budget 3 --device-price 1 --protected-meters to:20",
        "plan case14 --objective guarantee --devices 2 --new-meters 1 --zero-injection",
        "assess case14 --plan plan.json",
        "schedule case14 --plan plan.json --moves 2",
    ],
)
def test_the_suggested_plan_bounds_every_line(line, command):
    gridmtd.plan("case14", devices=3, protected_meters="bus:4", out="plan.json")
    (closing,) = suggested(command(line).stdout)
    assert "any line's flow" in flat(CliRunner().invoke(app, closing).stdout)


@pytest.mark.slow
def test_the_suggested_commands_put_the_plan_to_work(command):
    gridmtd.save(gridmtd.load("case14"), "my grid.m")
    line = ["plan", "my grid.m", *MIX.split()[2:], "--out", "our plan.json"]
    line += ["--within", "12", "--sigma-mw", "2"]
    schedule, monitor = suggested(CliRunner().invoke(app, line).stdout)
    assert CliRunner().invoke(app, schedule).exit_code == 0
    gridmtd.simulate("my grid.m", "moves.json", trials=40, attack_buses=0, seed=1, readings="r.csv")
    monitor = [word.replace("READINGS", "r.csv") for word in monitor]
    kept = json.loads(CliRunner().invoke(app, [*monitor, "--json"]).stdout)["false_flow"]
    promised = json.loads(Path("our plan.json").read_text())["false_flow"]
    assert (kept["moves"], kept["worst_mw"]) == (12, pytest.approx(promised["worst_mw"], rel=0.3))


def test_the_suggested_monitor_allows_for_the_errors_that_the_bound_does(command):
    text = command("plan case5 --device-price 9 --meter-price 1 --meter-error 0.5").stdout
    line = "monitor case5 READINGS --plan plan.json --meter-error 0.5"
    assert suggested(text) == [line.split()]


def test_the_lower_watched_rate_leads_and_is_named(views):
    saved, *shown = views("plan case5")
    entry = next(each for each in saved["watched"] if each["snapshots"] == 10)
    rate, reads = min(
        (entry["detection_rate"], "MW alone"),
        (entry["detection_rate_ac"], "P, Q and V"),
    )
    for text in shown:
        assert re.search(rf"{rate:.1%} [a-z ,]* has read 10 snapshots of {reads}", text)


def test_a_table_of_devices_says_where_the_meters_are():
    def warns(**arguments):
        return "only the devices" in " ".join(gridmtd.plan("case5", **arguments).notices)

    prices = {"device_price": 1, "meter_price": 5}
    assert warns(out="plan.csv", **prices)
    assert not warns(out="plan.json", **prices)
    assert not warns(out="plan.csv")


def test_a_notebook_leads_with_the_bound_and_its_condition():
    plan = gridmtd.plan("case14", device_price=1, meter_price=5)
    for result in (plan, gridmtd.schedule(plan.grid, plan, moves=1)):
        worst = math.ceil(result.false_flow["worst_mw"])
        assert f" case14: false-flow bound {worst} MW against added data; " in repr(result)
        opening = result._repr_html_().split("<table")[0]
        for words in (f"by {worst} MW", "without seeing them", "Overwriting", "secret schedule"):
            assert words in opening


@pytest.mark.slow
def test_the_plans_of_a_cost_curve_have_their_bounds_too():
    plan = gridmtd.cost_curve("case5", points=2).plans[0]
    gridmtd.save(plan, "plan.html")
    assert plan.false_flow == gridmtd.assess("case5", plan).false_flow
    assert "false-flow bound" in Path("plan.html").read_text(encoding="utf-8")
