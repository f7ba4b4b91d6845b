"""All that a program can rely on, as one line for each name, argument, flag, key or column.

To record a release: python tests/surface.py > tests/data/releases/VERSION.txt
"""

import contextlib
import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import typer
from typer.testing import CliRunner

import gridmtd
from gridmtd.cli.main import app

# Between them these fill every list and record that a command can print. Order matters: later
# ones read the files that earlier ones write.
RUNS = (
    "info case14",
    "plan case14 --closing-meters --out plan.json",
    "plan case14 --candidates steps.csv",
    "plan case14 --method paper --seed 0",
    "plan case14 --objective coverage",
    "plan case5 --objective detection",
    "plan case5 --objective worst-case",
    "plan case5 --objective cost",
    "plan case14 --objective hidden",
    "plan case14 --objective secrecy --devices 3",
    "plan case14 --budget 25 --device-price 10 --meter-price 12 --protect 8,12",
    "simulate case14 --plan plan.json --watch 1 --trials 9 --seed 0 --statistics",
    "assess case14 --plan plan.json --closing-meters --detector subspace",
    "assess case14 --plan ratios.csv --costs tight.csv --model ac --outages --detector bus",
    "simulate case14 --plan plan.json --buses 4 --fixed-bias --trials 9 --seed 0 --readings a.csv",
    "simulate case14 --plan plan.json --model ac --trials 9 --seed 0",
    "check case14 a.csv --plan plan.json",
    "check case14 faulty.csv --plan plan.json",
    "simulate case14 --plan plan.json --load daily --trials 40 --seed 0 --readings h.csv",
    "calibrate case14 h.csv --plan plan.json",
    "monitor case14 a.csv --plan plan.json",
    "cost case30 --costs tight.csv --buses 7",
    "cost case5 --rank-exposed",
    "schedule case14 --plan plan.json --moves 2 --seed 0",
)
INTERNAL = {"watching", "design_effect"}  # fields that the reference does not list
TABLES = {
    "steps.csv": "branch,step,step_x_pu\n1,0.1,\n3,,0.01\n",
    "ratios.csv": "branch,ratio\n1,0.8\n",
    "tight.csv": "branch,rating_mw\n2,73\n",
}


def arguments(path, function):
    """Each argument with its default, and with its place if it can be given by position."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        yield f"{path}({each.name}=)"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{path}({each.name}) is argument {place}"
        if each.default is not each.empty:
            yield f"{path}({each.name}) may be left out"
        if isinstance(each.default, bool | int | float | str | tuple):
            yield f"{path}({each.name}) is {each.default!r} by default"


def members(path, kind):
    names = {name for base in kind.__mro__ if "gridmtd" in base.__module__ for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in (name for name in names if not name.startswith("_") and name not in INTERNAL):
        yield f"{path}.{name}"
        if inspect.isroutine(member := getattr(kind, name, None)) and callable(member):
            yield from arguments(f"{path}.{name}", member)
    for base in kind.__mro__[1:]:
        if base.__name__ in gridmtd.__all__ or base is ValueError:
            yield f"{path} is a {base.__name__}"


def python_names():
    public = {name: getattr(gridmtd, name) for name in gridmtd.__all__}
    public |= {f"figures.{n}": getattr(gridmtd.figures, n) for n in gridmtd.figures.__all__}
    grid = gridmtd.load("case14")
    reached = {
        f"Grid.{name}": type(getattr(grid, name))
        for name in ("buses", "branches", "generators", "dc_lines")
    }
    reached["StealthySpace.with_branch()"] = type(gridmtd.stealthy_space(grid).with_branch(1))
    for path, thing in (public | reached).items():
        yield path
        if inspect.isclass(thing):
            yield from members(path, thing)
        if inspect.isfunction(thing) or path in ("Candidate", "Grid", "Meters", "Move"):
            yield from arguments(path, thing)


def flags():
    group = typer.main.get_command(app)
    for name, command in {"gridmtd": group, **group.commands}.items():
        for place, flag in enumerate(command.params):
            if flag.param_type_name == "argument":
                yield f"$ {name} takes {flag.name} as argument {place}"
            else:
                yield from (f"$ {name} {spelling}" for spelling in flag.opts)
            if not flag.required:
                yield f"$ {name} can do without {flag.name}"


def keys(path, value):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from keys(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from keys(f"{path}[]", inner)


def layout(name, result):
    """A result's JSON keys, which of them are attributes, and its tables' columns."""
    yield from keys(f"json {name}", document := json.loads(result.to_json()))
    yield from (f"{type(result).__name__}.{key}" for key in document if hasattr(result, key))
    for table in result.tables():
        yield from (f"table {name}.{table}.{column}" for column in result.to_frame(table))


def outputs():
    for name, text in TABLES.items():
        Path(name).write_text(text)
    names = gridmtd.Meters.full(gridmtd.load("case14")).names
    flows = {"bus:1": 50, "from:2": 50, "to:2": -50, "bus:5": -50}  # as if lines were open
    rows = ["50" + ",0" * (len(names) - 1), ",".join(str(flows.get(name, 0)) for name in names)]
    Path("faulty.csv").write_text("\n".join([",".join(names), *rows, ""]))
    for line in RUNS:
        run = CliRunner().invoke(app, [*line.split(), "--json"])
        assert run.exit_code in (0, 1), (line, run.output)
        yield f"runs {line}"
        yield from keys(f"json {line.split()[0]}", json.loads(run.stdout))
    yield from keys("file plan", json.loads(Path("plan.json").read_text()))
    grid = gridmtd.load("case14")
    names = {"buses": 14, "branches": 20}
    named = {
        table: dataclasses.replace(getattr(grid, table), name=[f"n{i}" for i in range(count)])
        for table, count in names.items()
    }
    grid = dataclasses.replace(grid, **named)
    plan = gridmtd.plan(grid, closing_meters=True)
    yield from layout("plan", plan)
    yield from layout("info", gridmtd.info(grid))
    yield from layout("assess", gridmtd.assess(grid, plan, model="ac", outages=True))
    yield from layout("simulate", gridmtd.simulate(grid, plan, trials=9, seed=0))
    yield from layout("check", gridmtd.check(grid, "a.csv", "plan.json"))
    yield from layout("cost", gridmtd.cost("case5", buses=[2]))
    yield from layout("schedule", gridmtd.schedule(grid, plan, moves=1, seed=0))
    yield from layout("cost_curve", gridmtd.cost_curve("case5", points=2))


def surface():
    """All but the layout of `reproduce`, which is slow, and has its own test."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return {*python_names(), *flags(), *outputs()}


def released():
    files = (Path(__file__).parent / "data" / "releases").glob("*.txt")
    return {line for path in files for line in path.read_text(encoding="utf-8").splitlines()}


def of_reproduce(line):
    return line.startswith(("json reproduce", "table reproduce"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as paper:
        print(*sorted({*surface(), *layout("reproduce", gridmtd.reproduce(paper))}), sep="\n")
