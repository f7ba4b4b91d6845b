"""A run in which much went untested says so first."""

import json

import numpy as np
import pytest
from field import Field

import gridmtd


@pytest.fixture(scope="module")
def table():
    return Field("case14").snapshots(np.random.default_rng(0), 20)


def blind(table, count):
    """Only one flow is read in the last `count` snapshots, and nothing checks it."""
    table = table.copy()
    table.loc[len(table) - count :, table.columns != "from:1"] = np.nan
    return table


@pytest.mark.parametrize("name", ["check", "monitor"])
def test_the_summary_and_the_json_lead_with_it(command, table, name):
    blind(table, 8).assign(other=0).to_csv("r.csv", index=False)
    text = command(f"{name} case14 r.csv").stdout.split("\n\n")
    summary = next(part for part in text if not part.startswith("EVENT"))
    assert summary.startswith("WARNING: 8 of 20 snapshots could not be tested")
    notices = json.loads(command(f"{name} case14 r.csv --json").stdout)["notices"]
    assert (notices[0].startswith("8 of 20"), "bus 3, 4" in notices[0]) == (True, True)


def test_the_page_leads_with_it(table, tmp_path):
    gridmtd.monitor("case14", blind(table, 8), report=tmp_path / "e.html")
    page = (tmp_path / "e.html").read_text(encoding="utf-8")
    assert page.index("8 of 20 snapshots could not be tested") < page.index("1 event in 20")


def test_one_gap_is_only_counted_but_one_failed_estimate_is_a_warning(table):
    result = gridmtd.check("case14", blind(table, 1))
    assert (result.unanswered, result.warning) == (1, None)
    garbled, power = table.copy(), ~table.columns.str.startswith("vm")
    garbled.loc[3, power] = np.random.default_rng(1).normal(0, 3000, power.sum())
    result = gridmtd.check("case14", garbled)
    assert (result.snapshots[3]["status"], result.snapshots[3]["alarm"]) == ("failed", None)
    assert result.notices[0].startswith("1 of 20 snapshots could not be tested")
