"""Every public name has a whole NumPy-style docstring, and its examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import gridmtd
from gridmtd.model.result import Result

PUBLIC = {name: getattr(gridmtd, name) for name in gridmtd.__all__ if name != "figures"}
PUBLIC |= {name: getattr(gridmtd.figures, name) for name in gridmtd.figures.__all__}
METHODS = {
    gridmtd.Meters: ("full", "named"),
    gridmtd.StealthySpace: ("hides", "contains", "with_branch"),
    Result: ("to_frame",),
}
PUBLIC |= {name: getattr(kind, name) for kind, names in METHODS.items() for name in names}
INTERNAL_FIELDS = {
    "watching",
    "bound_curve",
    "design_effect",
    "_false_readings",
    "network",
    "limits",
    "scoring",
    "sites",
    "device_limits",
}
INTERNAL_FIELDS |= {"corrections", "meter_names", "bounds", "points", "meter_noise"}


def entries(thing, title):
    section = re.search(rf"^{title}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    headings = re.findall(r"^\S[^:\n]*", section[1] if section else "", re.M)
    return [name for heading in headings for name in heading.strip().split(", ")]


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isroutine(PUBLIC[name])])
def test_a_function_has_each_parameter_its_result_and_its_errors(name):
    function = PUBLIC[name]
    arguments = [each for each in inspect.signature(function).parameters if each != "self"]
    assert entries(function, "Parameters") == arguments
    assert all(entries(function, title) for title in ("Returns", "Raises", "Examples"))


@pytest.mark.parametrize("name", [n for n in PUBLIC if dataclasses.is_dataclass(PUBLIC[n])])
def test_a_class_lists_its_attributes(name):
    kind = PUBLIC[name]
    listed = {each for base in kind.__mro__ for each in entries(base, "Attributes")}
    assert {field.name for field in dataclasses.fields(kind)} - listed <= INTERNAL_FIELDS


# The example of `reproduce` takes a minute, so its own test runs it.
@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__ and name != "reproduce"]
)
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(PUBLIC[name])
    test = doctest.DocTestParser().get_doctest(text, {"gridmtd": gridmtd}, name, name, 0)
    assert doctest.DocTestRunner().run(test) == (0, len(test.examples))
