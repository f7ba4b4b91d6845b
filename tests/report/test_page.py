import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from reference import grid_of

import gridmtd
from gridmtd.report.layout import positions
from gridmtd.studies.increments import increments

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = '</script><img src=x onerror="document.title=1"><a href="x">&amp;'
PROBE = """<script>
const errors = [];
addEventListener("error", (event) => errors.push(event.message));
const all = (query) => [...document.querySelectorAll(query)];
const timer = setInterval(() => {
  if (!document.body.dataset.ready) return;
  clearInterval(timer);
  const form = document.getElementById("find");
  form.elements.bus.value = "8";
  form.requestSubmit();
  const bus = all("#map .annotation-text")[0].textContent;
  all("#meters tbody td")[1].click();
  all("#lines th")[2].click();
  const ratio = all("#devices th")[2];
  ratio.click(); ratio.click();
  setTimeout(() => {
    document.documentElement.dataset.probe = JSON.stringify({
      errors,
      title: document.title,
      figures: all(".js-plotly-plot").map((each) => each.id),
      buses: all("#map .scatterlayer .trace").slice(-2)
        .map((t) => t.querySelectorAll(".point").length),
      found: bus,
      meter: all("#map .annotation-text")[0].textContent,
      bounds: all("#lines tbody tr").map((row) => row.cells[2].textContent),
      ratios: all("#devices tbody tr").map((row) => Number(row.cells[2].textContent)),
      names: all("#devices tbody tr").map((row) => row.cells[1].textContent),
      injected: all("body img, #map .infolayer a").length,
      fetched: performance.getEntriesByType("resource").length,
    });
  }, 500);
}, 50);
</script>"""


@pytest.mark.skipif(not BROWSER, reason="needs Chromium on the PATH")
def test_the_page_works_in_a_browser_and_names_stay_text(tmp_path):
    grid = gridmtd.load("case14")
    grid = replace(
        grid,
        name=MARKUP,
        buses=replace(grid.buses, name=(MARKUP,) * 14),
        branches=replace(grid.branches, name=(MARKUP,) * 20),
    )
    page = tmp_path / "plan.html"
    plan = gridmtd.plan(grid, method="paper", seed=1, protected_meters="to:1", report=page)
    page.write_bytes(page.read_bytes().replace(b"<body>", b"<body>" + PROBE.encode(), 1))
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--virtual-time-budget=20000",
        "--dump-dom",
    ] + ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    seen = json.loads(html.unescape(re.search(r'data-probe="([^"]*)"', dom)[1]))
    assert (seen["errors"], seen["injected"], seen["fetched"]) == ([], 0, 0)
    assert seen["title"].endswith(MARKUP)
    assert seen["figures"] == ["map", "watch", "gain", "bias", "weakest"]
    assert seen["buses"] == [plan.protected_buses, len(plan.exposed_buses)]
    assert seen["found"].startswith(f"Bus 8 {MARKUP}exposed")
    assert seen["meter"] == f"to:1, the MW meter at bus 2 ({MARKUP}) on line 1-2"
    bounds = [float(each.replace("no bound", "inf")) for each in seen["bounds"]]
    assert bounds == sorted(bounds)
    assert bounds.count(np.inf) == plan.false_flow["unbounded_branches"] > 0
    assert seen["ratios"] == sorted((round(r, 4) for r in plan.move.values()), reverse=True)
    assert seen["names"] == [MARKUP] * 7


def test_the_page_has_the_verdict_outages_and_ac(plan14, tmp_path):
    gridmtd.assess("case14", plan14, outages=True, model="ac", report=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    for text in (
        "13 of the 14 buses are protected",
        "Protecting 6 meters from tampering",
        "Of 27 single outages",
        "AC losses",
    ):
        assert text in page


def test_the_room_for_more_devices_allows_for_protected_meters(tmp_path):
    meters = "from:14,from:1,bus:9"
    bare = gridmtd.assess("case14", protected_meters=meters, report=tmp_path / "a.html")
    every = {row: 0.8 + 0.019 * row for row in range(1, 21)}
    least = gridmtd.assess("case14", every, protected_meters=meters).stealthy_dimension
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert f"could close {bare.stealthy_dimension - least} of those" in page


@pytest.mark.parametrize("edges", [[(1, 2)], [(1, 2), (1, 2)], [(1, 2), (2, 3), (3, 1), (5, 6)]])
@pytest.mark.parametrize("sigma_mw", [0, 1])
def test_odd_grids_get_a_page(edges, sigma_mw, tmp_path):
    plan = gridmtd.plan(grid_of(edges), sigma_mw=sigma_mw, report=tmp_path / "a.html")
    assert f"With {len(plan.move)} device" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_very_large_grid_gets_areas_in_place_of_a_map(tmp_path, monkeypatch):
    monkeypatch.setattr("gridmtd.report.page.MOST_DRAWN", 10)
    gridmtd.plan("case30", method="paper", report=tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "The grid by area" in page
    assert 'id="map"' not in page


def test_the_users_coordinates_place_the_buses(plan14):
    table = pd.DataFrame(
        {"bus": range(1, 8), "x": [0, 10, 20, 30, 40, 45, 50], "y": [0] * 6 + [25]}
    )
    protected, exposed = gridmtd.figures.grid_map(plan14, table).data[-2:]
    assert protected.x[:3] == (0, 200, 400)
    assert (exposed.x, exposed.y) == ((1000,), (500,))  # bus 8 settles on its one neighbour


@pytest.mark.parametrize("case", ["case57", "case300"])
def test_the_layout_keeps_neighbours_close(case):
    network = gridmtd.load(case).network
    point = positions(network)
    lengths = np.linalg.norm(point[network.from_index] - point[network.to_index], axis=1)
    assert np.median(lengths) < 0.15 * np.ptp(point[:, 0])
    assert len(np.unique(point.round(3), axis=0)) == network.nodes


def test_the_device_curve_passes_through_the_plan(plan14):
    points = increments(plan14)
    assert [point["stealthy_dimension"] for point in points[:9]] == [13, 12, 11, 10, 9, 8, 7, 6, 6]
    assert points[7]["detection_rate"] == pytest.approx(plan14.detection_rate)
