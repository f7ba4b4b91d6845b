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


@pytest.mark.parametrize(
    ("device_price", "bought", "devices_alone"),
    [
        (90000, "13 tamper-proof meters for 260,000", (0, 13, 0)),
        (9000, "7 devices and 6 tamper-proof meters for 183,000", (63000, 6, 13)),
    ],
)
def test_a_mix_is_shown_with_its_meters(device_price, bought, devices_alone, command, tmp_path):
    line = f"plan case14 --device-price {device_price} --meter-price 20000"
    text = said(command(f"{line} --report p.html --out p.json"))
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    saved = json.loads((tmp_path / "p.json").read_text())
    assert (saved["price"], saved["stealthy_dimension"], saved["protected_buses"]) == devices_alone
    move = {each["branch"]: each["ratio"] for each in saved["devices"]}
    whole = gridmtd.assess("case14", move, protected_meters=saved["closing_mix"]["meters"])

    assert text.startswith(f"Plan for case14: {bought}")
    assert f"<b>{bought.split()[-1]}</b>" in page
    assert f"<b>{len(saved['new_meters'])}</b>meters to protect" in page
    assert "Stealthy dimension 0 of 13" in text
    assert "Protected buses 14 of 14" in text
    assert "Exposed buses: 0" in text
    assert "Protected bus (14)" in page
    assert "14 of the 14 buses are protected" in page
    for shown in (text, page):
        assert f"{whole.detection_rate:.1%}" in shown
        for wrong in ("not complete", "never caught", "stay exposed", "no more alarms than noise"):
            assert wrong not in shown


def test_a_mix_is_marked_at_its_whole_price_and_its_meters_protect_critical_buses():
    plan = gridmtd.plan("case14", device_price=1, meter_price=2, protect=[8], installed=[3])
    star = gridmtd.figures.dimension_by_price(plan).data[1]
    assert (star.x, star.y) == ((18,), (0,))
    assert "7 devices and 6 tamper-proof meters for 18" in repr(plan)
    assert (len(plan.critical_exposed), plan.as_bought.critical_exposed) == (1, ())


def test_a_mix_that_is_over_the_budget_is_only_quoted(command):
    line = "plan case14 --device-price 90 --meter-price 20 --budget"
    text = said(command(f"{line} 50"))
    assert text.startswith("Plan for case14: 0 devices")
    assert "260, for all meters and no device" in text
    assert "It is not this plan" in text
    assert "Leave --budget out to plan that mix" in said(command(f"{line} 300"))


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
        ("--budget inf --device-price 1", "budget is inf"),
        ("--device-price 1 --meter-price 1e308", "meter price is too large"),
        ("--device-price 1e308", "device price is too large"),
        ("--device-price 5e-324 --budget 1", "device price is too small"),
        ("--protect 99", "99"),
    ],
)
def test_refusals(flags, cause, command):
    result = command(f"plan case14 {flags}")
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.parametrize("price", ["1e308", "1e-320", "1e999", "inf"])
def test_a_price_column_out_of_all_proportion_is_refused(price, write):
    with pytest.raises(gridmtd.InputError, match="price"):
        gridmtd.plan("case14", candidates=write(f"branch,price\n1,{price}\n3,2\n"))


@pytest.mark.parametrize(("budget", "bought"), [(5e-324, []), (1, [1]), (1.7e308, [1, 11])])
def test_the_most_extreme_prices_that_are_taken_are_kept_exactly(budget, bought):
    offer = [gridmtd.Candidate(1, price=1e-100), gridmtd.Candidate(11, price=1e100)]
    plan = gridmtd.plan("case14", candidates=offer, budget=budget, meter_price=1e100)
    assert list(plan.move) == bought
    assert json.loads(plan.to_json())["closing_mix"]["price"] == pytest.approx(12e100)
