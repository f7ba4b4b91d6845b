"""Suspects under the user's own tags, which stay text wherever they are shown."""

import numpy as np
import openpyxl
import pandas as pd
from reference import dense_h
from typer.testing import CliRunner

import gridmtd
from gridmtd.cli.calibration_summary import calibration_text
from gridmtd.cli.main import app

GRID = gridmtd.load("case14")
NAMES = gridmtd.Meters.full(GRID).names
TAG = "=<b>Mill</b>\x1b[2J"


def faulty(tag):
    rng = np.random.default_rng(0)
    values = dense_h(GRID) @ np.linspace(0, -0.1, 14) + rng.normal(size=(8, 54))
    values[3:, NAMES.index("from:7")] += 40
    tags = [tag if name == "from:7" else "" for name in NAMES]
    headings = [tag or name for tag, name in zip(tags, NAMES, strict=True)]
    return pd.DataFrame(values, columns=headings), pd.DataFrame({"meter": NAMES, "tag": tags})


def test_a_suspect_has_its_tag_beside_its_name():
    for tag, label in (("MILL.P", "MILL.P [from:7]"), ("", "from:7")):
        table, meters = faulty(tag)
        (event,) = gridmtd.monitor(GRID, table, meters=meters).events
        assert event["text"].startswith(f"{label} is off")
        for record in (event, gridmtd.check(GRID, table, meters=meters).snapshots[5]):
            (suspect,) = record["suspect_meters"]
            assert (suspect["meter"], suspect.get("tag")) == ("from:7", tag or None)


def test_tables_give_the_tags_too(tmp_path):
    table, meters = faulty("MILL.P")
    for command in (gridmtd.monitor, gridmtd.check):
        command(GRID, table, meters=meters, out=tmp_path / "out.csv")
        last = pd.read_csv(tmp_path / "out.csv").iloc[-1]
        assert (last.suspect_meters, last.suspect_tags) == ("from:7", "MILL.P")
        assert list(last.index[-2:]) == ["unobservable_buses", "suspect_tags"]
    table["MILL.P"] = 1.2 * table["MILL.P"][0]
    saved = tmp_path / "calibration.json"
    result = gridmtd.calibrate(GRID, table, meters=meters, meter_error=10, out=saved)
    assert "MILL.P [from:7]" in calibration_text(result)
    assert gridmtd.monitor(GRID, table, meters=meters, calibration=saved).calibrated


def test_a_tag_stays_text(tmp_path):
    table, meters = faulty(TAG)
    for name in ("events.xlsx", "events.csv", "events.html"):
        gridmtd.monitor(GRID, table, meters=meters, out=tmp_path / name)
    page = (tmp_path / "events.html").read_text(encoding="utf-8")
    assert "<b>Mill" not in page
    assert "&lt;b&gt;Mill" in page
    assert pd.read_csv(tmp_path / "events.csv").text[0].startswith("'=<b>Mill")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "events.xlsx").active for c in row]
    assert {c.data_type for c in cells if "Mill" in str(c.value)} == {"s"}
    table.to_csv(readings := tmp_path / "r.csv", index=False)
    meters.to_csv(listing := tmp_path / "m.csv", index=False)
    for command in ("check", "monitor"):
        shown = CliRunner().invoke(
            app, [command, "case14", str(readings), "--meters", str(listing)]
        )
        assert "<b>Mill" in shown.output
        assert "\x1b" not in shown.output
