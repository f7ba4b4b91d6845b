"""Whether this checkout gives the same results as another, for a change that should alter none.

Usage: python benchmarks/same_results.py OTHER_CHECKOUT [FOLDER]. Needs the extra 'test'. The other
checkout's results are kept in FOLDER, if one is given, so that a second run is quicker.

Words, counts and lists must be equal. A number may differ by `ROUNDING` of its size, or of 1 if it
is smaller. One that comes from an iterative state estimate may differ by `CONVERGENCE`, since the
estimator stops within about a thousandth of each state's σ.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

import numpy as np
from field import USUAL, Field

import gridmtd

ROUNDING, CONVERGENCE = 1e-8, 1e-3
HERE = Path(__file__).parents[1]
CASES = ("case14", "case57", "case118", "pglib_opf_case30_ieee", "pglib_opf_case300_ieee")
EACH_CASE = """
info {case}
plan {case} --closing-meters --out plan.json
plan {case} --method paper --seed 3
plan {case} --objective detection --devices 12
plan {case} --objective worst-case --devices 9
plan {case} --objective cost
plan {case} --objective hidden
plan {case} --installed 1,2,3,4,5 --devices 22 --seed 2 --max-cost-increase 0
assess {case} --plan plan.json --detector bus --outages --protected-meters from:1
assess {case} --plan plan.json --detector subspace --model ac
simulate {case} --plan plan.json --seed 1 --trials 60 --detector bus --readings r.csv
simulate {case} --plan plan.json --seed 1 --trials 200 --model ac
check {case} r.csv --plan plan.json
check {case} r.csv --plan plan.json --detector subspace
cost {case} --plan plan.json --rank-exposed
schedule {case} --plan plan.json --moves 6 --seed 1
assess {case} --plan plan.json --model-error 2 --meter-error 0.5 --zero-injection
simulate {case} --plan plan.json --seed 1 --trials 100 --watch 3
"""
# The simulator's own days, with an attack, an outage, an open line, a stuck device and a bad meter.
EACH_MODEL = """
plan case14 --out plan.json
schedule case14 --plan plan.json --moves 8 --seed 1 --out s.json
simulate case14 --plan s.json --model {model} --load daily --trials 240 --seed 1 --events \
events.csv --readings day.csv --truth truth.csv
check case14 day.csv --plan s.json
monitor case14 day.csv --plan s.json
simulate case14 --plan s.json --model {model} --load daily --trials 120 --seed 2 --model-error 2
calibrate case14 worn_{model}.csv --plan s.json --out c.json
monitor case14 worn_{model}.csv --plan s.json --calibration c.json
check case14 worn_{model}.csv --plan s.json --model-error 2
"""
EVENTS = """kind,where,first,last,size
attack,4,20,50,0.03
outage,3,70,80,
open,13,100,115,
stuck,{device},151,180,
meter,from:4,200,220,12
"""
# PYPOWER's days, as `write_inputs` makes them: the case, its moves, snapshots under each, and wear.
DAYS = {
    "fixed": ("case57", 1, 120, None),
    "fresh": ("case118", 120, 1, None),
    "worn": ("case57", 12, 10, 1),
    "sparse": ("case30", 6, 20, None),
}
EACH_DAY = """
check {case} {day}.csv --plan {day}.json
check {case} {day}.csv --plan {day}.json --detector bus --zero-injection
monitor {case} {day}.csv --plan {day}.json
"""
WORN_DAY = """
calibrate case57 worn_history.csv --plan worn.json --out c.json
check case57 worn.csv --plan worn.json --calibration c.json --detector subspace
monitor case57 worn.csv --plan worn.json --calibration c.json
monitor case57 worn.csv --plan worn.json --model-error 3 --meter-error 0.5
"""
ONCE = """
plan case14 --candidates {examples}/candidates.csv --devices 9 --out plan.json
plan case14 --objective worst-case --candidates {examples}/candidates.csv --devices 11
plan case14 --meters bus:1,bus:2,bus:3,bus:4,bus:5,bus:6,bus:7,bus:8,bus:9,bus:10,bus:11,bus:12,\
bus:13,from:1,from:5,from:9,to:13,to:17
plan pglib_opf_case30_ieee --max-cost-increase -6
plan case_ACTIVSg2000
schedule case14 --plan plan.json --load {examples}/load.csv --seed 1
plan case57 --objective secrecy --out plan.json
schedule case57 --plan plan.json --moves 4 --seed 1 --memory 2 --min-detection 0.1
plan case57 --device-price 3 --meter-price 5 --budget 50 --protect 12,13
plan case1354pegase
"""


def write_inputs(folder):
    """Days with a small and a large attack, wild meters and empty cells."""
    rng, plan = np.random.default_rng(0), gridmtd.plan("case14")
    (folder / "events.csv").write_text(EVENTS.format(device=next(iter(plan.move))))
    schedule = gridmtd.schedule("case14", plan, moves=8, seed=1)
    for model in ("dc", "ac"):
        worn = {"model_error": 2, "seed": 2, "readings": folder / f"worn_{model}.csv"}
        gridmtd.simulate("case14", schedule, model=model, load="daily", trials=120, **worn)
    for day, (case, count, each, wear) in DAYS.items():
        plan, field = gridmtd.plan(case), Field(case, wear, (*USUAL, "va"))
        moves = gridmtd.schedule(case, plan, moves=count, seed=0, out=folder / f"{day}.json").moves
        voltages, bus = field.day(rng, moves, each), plan.devices[3]["from_bus"]
        field.read_day(rng, moves, voltages).to_csv(folder / f"{day}_history.csv", index=False)
        bias = field.bias(120, bus, 0.02, 20, 60) + field.bias(120, bus, -0.2, 100, 104)
        table = field.read_day(rng, moves, voltages, bias)
        table.loc[50:70, "from:7"] += 500
        table.loc[80:82, "vm:9"] = 0
        table.loc[:, field.names] = table[field.names].mask(rng.random(table.shape)[:, 1:] < 0.002)
        unread = "^(to|q_|va|vm:..)" if day == "sparse" else "^va:.."
        table.drop(columns=table.filter(regex=unread).columns).to_csv(
            folder / f"{day}.csv", index=False
        )


def results(checkout, lines, inputs, kept=None):
    """Each command's exit code, JSON and error message."""
    if kept and kept.exists():
        return json.loads(kept.read_text())
    environment, found = os.environ | {"PYTHONPATH": str(Path(checkout).resolve() / "src")}, []
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(inputs, folder, dirs_exist_ok=True)
        for line in lines:
            command = [sys.executable, "-m", "gridmtd", *line.split(), "--json"]
            done = subprocess.run(
                command, capture_output=True, text=True, cwd=folder, env=environment
            )
            found.append([done.returncode, json.loads(done.stdout or "null"), done.stderr])
    if kept:
        kept.write_text(json.dumps(found))
    return found


def untied(key, *values):
    """Two buses whose attacks leave the very same residual may be named in either order."""
    if key in ("suspects", "suspect_buses", "looks_like"):
        return [sorted(each, key=lambda x: x["bus"] if key == "suspects" else x) for each in values]
    return values


def difference(one, other, place=""):
    """The largest difference between two results, and its place. Infinite if not of numbers."""
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        keys = [key for key in one if key != "checksum"]  # which any rounding changes
        parts = [difference(*untied(key, one[key], other[key]), f"{place}.{key}") for key in keys]
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        pairs = enumerate(zip(one, other, strict=True))
        parts = [difference(*pair, f"{place}[{index}]") for index, pair in pairs]
    elif isinstance(one, float) and isinstance(other, float):
        parts = [(abs(one - other) / max(abs(one), 1), place)]
    else:
        parts = [(0 if one == other else np.inf, f"{place}: {one!r:.90} against {other!r:.90}")]
    return max(parts, default=(0, place))


def compare(other, folder):
    script = "".join(EACH_CASE.format(case=case) for case in CASES)
    script += ONCE.format(examples=HERE / "examples")
    script += "".join(EACH_MODEL.format(model=model) for model in ("dc", "ac"))
    script += "".join(EACH_DAY.format(day=day, case=case) for day, (case, *_) in DAYS.items())
    lines = [line for line in (script + WORN_DAY).splitlines() if line]
    if not (inputs := folder / "inputs").exists():
        inputs.mkdir(parents=True)
        write_inputs(inputs)
    with ThreadPoolExecutor() as pool:
        theirs = pool.submit(results, other, lines, inputs, folder / "other.json")
        ours = results(HERE, lines, inputs)
    differing, largest = 0, {ROUNDING: 0, CONVERGENCE: 0}
    for line, one, other in zip(lines, ours, theirs.result(), strict=True):
        iterative = re.match("check|monitor|calibrate|.*--model", line)
        allowed, (size, place) = CONVERGENCE if iterative else ROUNDING, difference(one, other)
        if size > allowed:
            differing += 1
            print(f"differs: {line}\n  by {size:.2g} at {place}")
        else:
            largest[allowed] = max(largest[allowed], size)
    print(
        f"{len(lines) - differing} of {len(lines)} are the same, to {largest[ROUNDING]:.1g}, or "
        f"{largest[CONVERGENCE]:.1g} after a state estimate; "
        f"{sum(code > 1 for code, _, _ in ours)} are refusals"
    )
    return differing


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(bool(compare(sys.argv[1], Path(sys.argv[2] if sys.argv[2:] else scratch))))
