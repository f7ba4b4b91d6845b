"""Arguments as people write them."""

import json

import numpy as np
import pandas as pd
import pytest

import gridmtd
from gridmtd.api.amounts import amounts_of


@pytest.mark.parametrize(
    ("text", "amount"),
    [
        ("400,000", 400_000),
        ("$90000", 90_000),
        ("$1,250,000.50", 1_250_000.5),
        ("1.250.000,50 €", 1_250_000.5),
        ("EUR 400 000", 400_000),
        ("CHF 90'000", 90_000),
        ("US$90k", 90_000),
        ("1.1M USD", 1_100_000),
        ("1,5", 1.5),
        ("400.000", 400),
        ("1e5", 100_000),
    ],
)
def test_a_sum_of_money(text, amount):
    assert amounts_of(budget=text) == [amount]


@pytest.mark.parametrize(
    "text", ["€400.000", "1,500M", "4,00,000", "5m", "5 MIO", "5 million", "-$5", "$", "", "5%"]
)
def test_a_sum_in_doubt_is_refused(text):
    with pytest.raises(gridmtd.InputError, match="the budget"):
        amounts_of(budget=text)


def test_sums_are_in_one_currency(command):
    plan = json.loads(command("plan case5 --budget 400,000 --device-price $90000 --json").stdout)
    assert (plan["funds"], plan["price"]) == (400_000, 90_000 * len(plan["devices"]))
    assert amounts_of(budget="5 EUR", device_price="€1") == [5, 1]
    assert "use one currency" in command("plan case5 --budget €5 --device-price $1").stderr


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("simulate case5 --alpha 7% --trials 1,000", "simulate case5 --alpha 0.07 --trials 1000"),
        ("simulate case5 --alpha 0,07 --trials 1e3", "simulate case5 --alpha 0.07 --trials 1000"),
        ("plan case5 --range 90%:110% --min-move 5%", "plan case5 --range 0.9:1.1 --min-move 0.05"),
        ("plan case5 --range 0,9:1,1 --sigma-mw 0,5", "plan case5 --range 0.9:1.1 --sigma-mw 0.5"),
    ],
)
def test_a_number_in_a_flag(command, typed, plain):
    one, other = (command(f"{line} --seed 0 --json") for line in (typed, plain))
    assert (one.exit_code, one.stdout) == (0, other.stdout)


@pytest.mark.parametrize(
    "flag", ["--sigma-mw 1,000", "--trials 1.000", "--trials 2.5", "--alpha x"]
)
def test_a_number_in_doubt_is_refused(command, flag):
    run = command(f"simulate case5 {flag}")
    assert (run.exit_code, flag.split()[0] in run.stderr) == (2, True)


@pytest.mark.parametrize(
    "text",
    ["bus\n4\n9\n", "Critical buses\n\nName;Bus No.\nA;4\nB;9\n", "4\n9\n", "4,9", "4 9\n", "4;9"],
)
def test_buses_from_a_file(write, text):
    loads = gridmtd.cost("case14", buses=write(text)).false_loads
    assert sorted(each["bus"] for each in loads) == [4, 9]


def test_one_bus_or_branch_needs_no_list(write):
    for protect in (4, np.int64(4), "4", pd.DataFrame({"bus": [4]}), str(write("bus\n4\n"))):
        assert gridmtd.plan("case14", devices=1, protect=protect).critical_buses == (4,)
    assert list(gridmtd.plan("case14", candidates=7).move) == [7]
    with pytest.raises(gridmtd.InputError, match=r"row 3, column 1 \(bus\): case14 has no bus 99"):
        gridmtd.plan("case14", protect=write("bus\n4\n99\n"))
    with pytest.raises(gridmtd.InputError, match="also an input"):
        gridmtd.plan("case14", protect=(path := write("4\n")), out=path)


def test_coordinates_go_on_any_page_or_get_a_notice(tmp_path):
    places = pd.DataFrame({"bus": range(1, 6), "x": [0, 1, 2, 3, 9], "y": [0, 5, 0, 5, 0]})
    one, other, plain = (tmp_path / f"{name}.html" for name in "abc")
    gridmtd.assess("case5", {1: 0.8}, coordinates=places, out=one, report=other)
    gridmtd.assess("case5", {1: 0.8}, out=plain)
    assert one.read_bytes() == other.read_bytes() != plain.read_bytes()
    assert "--coordinates is not used" in gridmtd.plan("case5", coordinates=places).notices[0]


def test_a_saved_table_serves_as_a_list_of_installed_devices(plan14, tmp_path):
    gridmtd.save(plan14, path := tmp_path / "plan.csv")
    assert gridmtd.plan("case14", installed=path).notices == ()
