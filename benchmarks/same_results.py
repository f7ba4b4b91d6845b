"""Whether this checkout prints the same JSON as another, for a change that should alter nothing.

Usage: python benchmarks/same_results.py OTHER_CHECKOUT. Needs the extra 'pglib'.
"""

import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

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
schedule {case} --plan plan.json --moves 3 --seed 1
"""
ONCE = """
plan case14 --candidates {examples}/candidates.csv --devices 9 --out plan.json
plan case14 --objective worst-case --candidates {examples}/candidates.csv --devices 11
plan case14 --meters bus:1,bus:2,bus:3,bus:4,bus:5,bus:6,bus:7,bus:8,bus:9,bus:10,bus:11,bus:12,\
bus:13,from:1,from:5,from:9,to:13,to:17
plan pglib_opf_case30_ieee --max-cost-increase -6
plan case_ACTIVSg2000
schedule case14 --plan plan.json --load {examples}/load.csv --seed 1
reproduce --out paper
"""


def results(checkout, lines):
    """Each command's exit code, JSON and error message."""
    environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve() / "src")}
    with tempfile.TemporaryDirectory() as folder:
        for line in lines:
            command = [sys.executable, "-m", "gridmtd", *line.split(), "--json"]
            done = subprocess.run(command, capture_output=True, cwd=folder, env=environment)
            yield done.returncode, json.loads(done.stdout or "null"), done.stderr


if __name__ == "__main__":
    script = "".join(EACH_CASE.format(case=case) for case in CASES)
    script += ONCE.format(examples=HERE / "examples")
    lines = [line for line in script.splitlines() if line]
    with ThreadPoolExecutor() as pool:
        ours, theirs = pool.map(list, (results(each, lines) for each in (HERE, sys.argv[1])))
    differing = [line for line, one, other in zip(lines, ours, theirs, strict=True) if one != other]
    print(*(f"differs: {line}\n" for line in differing), sep="", end="")
    refused = sum(code > 1 for code, _, _ in ours)
    print(f"{len(lines) - len(differing)} of {len(lines)} are the same; {refused} are refusals")
    sys.exit(bool(differing))
