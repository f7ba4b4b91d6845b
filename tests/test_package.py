import ast
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import gridmtd

ROOT = Path(gridmtd.__file__).parent
MODULES = {path: ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}
BASE = ["errors", "defaults", "progress", "registry", "arrays", "graph", "model"]
COMPUTING = ["algebra", "power", "stealth", "detection", "secrecy", "guarantee"]
COMPUTING += ["planning", "monitoring", "studies"]
LAYERS = [*BASE, *COMPUTING, "formats", "report", "api", "paper", "cli"]


def test_imports_go_one_way_and_formats_need_the_model_alone():
    for path, tree in MODULES.items():
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        if own.startswith("__"):
            continue
        allowed = [*BASE, own] if own == "formats" else LAYERS[: LAYERS.index(own) + 1]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gridmtd."):
                assert node.module.split(".")[1] in allowed, path


def test_no_two_files_or_classes_share_a_name():
    names = [path.name for path in MODULES if path.name != "__init__.py"]
    for tree in MODULES.values():
        names += [node.name.lstrip("_") for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_version_is_the_packages():
    assert gridmtd.__version__ == version("gridmtd")


def test_editing_a_results_dictionary_leaves_the_result_alone():
    def empty(value):
        if isinstance(value, dict | list):
            for inner in value.values() if isinstance(value, dict) else value:
                empty(inner)
            value.clear()

    plan = gridmtd.plan("case5", device_price=1, meter_price=2)
    for result in (plan, gridmtd.schedule("case5", plan, moves=1), gridmtd.cost("case5")):
        before = result.to_json()
        empty(result.to_dict())
        assert result.to_json() == before


def test_results_show_well_in_a_notebook(plan14):
    bound, defence = repr(plan14).split("; ")
    assert bound == "<Plan case14: no false-flow bound on 13 of 20 lines"
    assert defence.startswith("7 devices, dimension 6, 13 buses protected")
    assert all(hasattr(plan14, key) for key in plan14.to_dict())
    assert list(plan14.to_frame().branch) == list(plan14.move)
    assert plan14._repr_html_().count("<tr") == 8
