import json

import pandas as pd
import pytest

import gridmtd


def said(result):
    return " ".join(result.stdout.split())


def test_a_budget_buys_the_cheap_branches_and_the_page_shows_further_sums(command, write, tmp_path):
    write("branch;Price (EUR)\n1;10,5\n3;20\n11;30\n20;400\n", "c.csv")
    line = "plan case14 --candidates c.csv --budget 70 --meter-price 25"
    plan = json.loads(command(f"{line} --json --report p.html").stdout)
    assert ([each["branch"] for each in plan["devices"]], plan["price"]) == ([1, 3, 11], 60.5)
    assert (plan["closing_mix"]["branches"], plan["closing_mix"]["price"]) == ([1, 3], 305.5)
    assert "10 of 13, the least for 70 spent on these candidates (proven)" in said(command(line))
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert "Devices on branches: 1, 3. Meters: from:" in page
    command(f"{line} --out p.xlsx")
    assert pd.read_excel("p.xlsx", "closing_mix").kind.tolist() == ["device"] * 2 + ["meter"] * 11
    assert "<tr><td>460.5<td>9<td>400<td>685.5" in page


def test_the_cheapest_mix_may_be_all_meters(command):
    text = said(command("plan case14 --device-price 5 --meter-price 2"))
    assert "26, for all meters and no device: 13 tamper-proof meters" in text


def test_a_bus_that_cannot_be_protected_gets_a_meter_that_does_it(command):
    text = said(command("plan case14 --protect 8,12 --devices 1"))
    assert "1 of 2 protected Bus 8 (Bus 8 TV) is not: a single branch" in text
    assert "meter from:14 would do instead" in text
    assert 8 not in gridmtd.assess("case14", protected_meters="from:14").exposed_buses


def test_secrecy_keeps_to_a_sum_and_to_critical_buses():
    prices = [gridmtd.Candidate(row, price=3 + row % 4) for row in range(1, 21)]
    plan = gridmtd.plan(
        "case14", objective="secrecy", candidates=prices, budget=14, protect="12,14"
    )
    assert sum(3 + row % 4 for row in plan.move) == plan.price <= 14
    assert not {12, 14} & set(plan.exposed_buses)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--budget 10", "has no price; give --device-price"),
        ("--budget 10 --device-price -1", "device price is -1"),
        ("--budget nan --device-price 1", "budget is nan"),
        ("--budget 10 --device-price 8 --protect 1,14", "raise --budget to 16"),
        ("--protect 99", "99"),
    ],
)
def test_refusals(flags, cause, command):
    result = command(f"plan case14 {flags}")
    assert result.exit_code == 2
    assert cause in result.stderr
