import ast
from importlib.metadata import version
from pathlib import Path

import gridmtd

LAYERS = (
    "errors progress arrays graph model algebra formats power defence studies report api paper cli"
)


def test_imports_go_one_way():
    root, layers = Path(gridmtd.__file__).parent, LAYERS.split()
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                own in layers
                and isinstance(node, ast.ImportFrom)
                and node.module.startswith("gridmtd.")
            ):
                assert layers.index(node.module.split(".")[1]) <= layers.index(own), path


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(gridmtd, name).__doc__ for name in gridmtd.__all__)
    assert gridmtd.__version__ == version("gridmtd")


def test_results_show_well_in_a_notebook(plan14):
    assert repr(plan14).startswith("<Plan case14: 7 devices, dimension 6, 13 buses protected")
    assert all(hasattr(plan14, key) for key in plan14.to_dict())
    assert list(plan14.to_frame().branch) == list(plan14.move)
    assert plan14._repr_html_().count("<tr") == 8
