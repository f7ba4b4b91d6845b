"""The manual's examples run, and its reference is whole."""

import doctest
import inspect
import re
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

import gridmtd
from gridmtd.cli import main
from gridmtd.detection.detectors import DETECTORS
from gridmtd.formats.grids.cases import FILE_READERS
from gridmtd.planning.objectives import OBJECTIVES

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(name, kind):
    return re.findall(rf"```{kind}\n(.*?)```", PAGES[name].read_text(encoding="utf-8"), re.DOTALL)


def words(text):
    """Figures may differ in their last digits from one processor to another."""
    return set(re.findall(r"[A-Za-z]{3,}", text))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "walkthrough.md"))
        for name in PAGES
        if blocks(name, "console")
    ],
)
def test_the_commands_print_what_is_shown(name, command, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for example in "".join(blocks(name, "console")).split("$ gridmtd ")[1:]:
        line, shown = example.split("\n", 1)
        result = command(line)
        assert result.exit_code == ("ALARM" in shown or "EVENT" in shown), result.output
        assert result.stdout.splitlines()[0] == shown.splitlines()[0]
        assert words(shown) <= words(result.stdout)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "pycon")])
def test_the_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest("".join(blocks(name, "pycon")), {}, name, name, 0)
    assert doctest.DocTestRunner().run(test) == (0, len(test.examples))


def test_every_flag_key_and_public_name_is_in_the_reference(plan14):
    commands, names = (
        PAGES[n].read_text(encoding="utf-8") for n in ("commands.md", "reference.md")
    )
    for entry in main.app.registered_commands:
        for name in set(inspect.signature(entry.callback).parameters) - {"case", "context"}:
            assert f"--{name.replace('_', '-')}" in commands
    assert [key for key in plan14.to_dict() if f"`{key}`" not in commands] == []
    public = [*gridmtd.__all__, *(f"figures.{name}" for name in gridmtd.figures.__all__)]
    assert [name for name in public if f"::: gridmtd.{name}\n" not in names] == ["figures"]


def test_the_recipes_for_an_objective_a_detector_and_a_format_work(monkeypatch, write):
    code = {}
    exec("".join(blocks("architecture.md", "python")), code)
    for module, registry, name, thing in (
        ("planning.objectives", OBJECTIVES, "gentle", "Gentle"),
        ("detection.detectors", DETECTORS, "wary", "Wary"),
        ("formats.grids", FILE_READERS, ".edges", "read_edges"),
    ):
        monkeypatch.setitem(sys.modules, f"gridmtd.{module}.recipe", SimpleNamespace(**code))
        monkeypatch.setitem(registry._entries, name, f"recipe:{thing}")
    triangle = write("1 2 0.1\n2 3 0.1\n1 3 0.1\n", "triangle.edges")
    plan = gridmtd.plan(triangle, objective="gentle")
    assert (plan.stealthy_dimension, list(plan.move.values())) == (1, [0.9])
    run = gridmtd.simulate(triangle, plan, detector="wary", attack_buses=0, trials=9000, seed=0)
    assert run.alarm_rate == pytest.approx(0.005, abs=0.003)


def test_links_lead_somewhere():
    for page in PAGES.values():
        for target, anchor in re.findall(
            r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            text = (page.parent / target).read_bytes().decode(errors="replace").lower()
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in text, (page.name, anchor)
