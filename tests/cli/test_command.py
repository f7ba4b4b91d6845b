import inspect
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import gridmtd
from gridmtd.api import parameters
from gridmtd.api.documentation import Command
from gridmtd.cli import main

MOVE_KEYS = (
    "format_version devices stealthy_dimension security_factor complete covered_buses "
    "protected_buses exposed_buses detection_rate"
)


@pytest.fixture
def files(command, plan14):
    gridmtd.save(plan14, "plan.json")
    gridmtd.simulate(
        "case14", plan14, trials=3, buses=[4], fixed_bias=True, seed=0, readings="bad.csv"
    )
    gridmtd.simulate("case14", plan14, trials=3, attack_buses=0, sigma_mw=0, readings="good.csv")


@pytest.mark.parametrize(
    ("line", "keys", "words", "code"),
    [
        (
            "info case14",
            "buses branches islands load_mw bridges least_stealthy_dimension fewest_devices "
            "protectable_buses complete_possible",
            "needs 26 branches",
            0,
        ),
        ("plan case14 --closing-meters", MOVE_KEYS, "6 of 13, the least possible", 0),
        ("plan case14 --devices 2 --range 0.9:1", MOVE_KEYS, "more devices reach 6", 0),
        ("plan case14 --objective cost", MOVE_KEYS, "Cost bound", 0),
        ("assess case14", f"{MOVE_KEYS} flows", "13 of 13", 0),
        ("assess case14 --plan plan.json --outages --model ac", "flows outages ac", "AC losses", 0),
        (
            "simulate case14 --plan plan.json",
            "trials alarms failed_solves alarm_rate interval",
            "Closed form",
            0,
        ),
        ("check case14 good.csv --plan plan.json", "snapshots", "0 alarms in 3", 0),
        ("check case14 bad.csv --plan plan.json", "snapshots", "bus 4 (+0.", 1),
        ("cost case14 --plan plan.json --buses 2-4", "cost_before cost_after", "7,642.59", 0),
        ("schedule case14 --plan plan.json --moves 2", "moves", "2 moves of 7 devices", 0),
    ],
)
def test_each_command_in_text_json_and_files(command, files, tmp_path, line, keys, words, code):
    text, data = command(f"{line} --out a.xlsx"), command(f"{line} --json --out a.json")
    assert (text.exit_code, data.exit_code, text.stderr, data.stderr) == (code, code, "", "")
    assert words in " ".join(text.stdout.split())
    printed = json.loads(data.stdout)
    assert set(keys.split()) <= printed.keys()
    assert printed.items() <= json.loads((tmp_path / "a.json").read_text()).items()


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("info case181", 2, "did you mean case18"),
        ("plan case14 --range 1.2:0.8", 2, "lower first"),
        ("plan case14 --range wide", 2, "LO:HI"),
        ("plan case14 --devices -1", 2, "whole number"),
        ("plan case14 --devices 1 --installed 1,2", 2, "2 installed"),
        ("plan case14 --candidates 1,99", 2, "no branch 99"),
        ("plan case14 --objective fast", 2, "use coverage"),
        ("plan case14 --alpha 1", 2, "between 0 and 1"),
        ("plan case14 --sigma-mw nan", 2, "sigma_mw"),
        ("plan case14 --out missing/plan.json", 2, "folder that exists"),
        ("plan case14 --report plan.pdf", 2, ".html"),
        ("assess case14 --plan plan.json --out plan.json", 2, "also an input"),
        ("assess case30 --plan plan.json", 2, "branch"),
        ("assess case14 --plan absent.json", 2, "cannot read"),
        ("assess case14 --meters bus:1,bus:2", 3, "unobservable"),
        ("check case14 good.csv --meters bus:1,bus:2", 3, "unobservable"),
        ("simulate case14 --attack-buses 15", 2, "15 buses out of 14"),
        ("simulate case14 --buses 99", 2, "no bus 99"),
        ("plan case14 --range 80:120", 2, "0.8:1.2"),
        ("plan case33bw --objective hidden", 3, "radial"),
        ("assess case14 --known-move 1", 2, "--known; give that too"),
        ("simulate case14 --trials 1000000000000", 2, "the limit is"),
        ("simulate case14 --workers 5000", 2, "the limit is"),
        ("schedule case14 --plan plan.json --moves 99999999", 2, "the limit is"),
        ("monitor case14 good.csv --sigma-mw 0", 2, "--sigma-mw"),
        ("check case14 good.csv --model-error -1", 2, "percentage"),
        ("cost case4gs", 2, "--costs"),
        ("schedule case14 --plan plan.json", 2, "--moves"),
    ],
)
def test_errors_name_the_cause(command, files, line, code, words):
    result = command(line)
    assert result.exit_code == code
    assert result.stderr.startswith("gridmtd: error: ")
    assert words in result.stderr


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("plan case57", "for 24 devices on any branches at this dimension"),
        ("plan case118 --devices 10 --candidates 1-40", "for 10 devices on these candidates"),
        ("plan case33bw", "no more alarms than noise"),
        ("plan case14 --meters " + ",".join(f"bus:{n}" for n in range(1, 15)), "add flow meters"),
        ("plan case14 --candidates 8-10 --max-cost-increase 1%", "transformer"),
    ],
)
def test_the_terminal_and_the_page_make_the_same_claims(command, tmp_path, line, words):
    text = command(f"{line} --report a.html").stdout
    for said in (text, (tmp_path / "a.html").read_text(encoding="utf-8").partition("<script")[0]):
        assert words in " ".join(said.split())


@pytest.mark.parametrize("columns", [60, 80])
def test_text_shows_names_and_fits_the_terminal(command, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    grid = gridmtd.load("case14")
    names = [f"{'Substation ' * 6}to line {row}" for row in range(1, 21)]
    gridmtd.save(replace(grid, branches=replace(grid.branches, name=names)), "named.m")
    for line in (
        "info named.m",
        "plan named.m --out p.json",
        "assess named.m --plan p.json --outages",
    ):
        text = command(line).stdout
        assert max(map(len, text.splitlines())) <= columns
        assert "8 (Bus 8 TV)" in " ".join(text.split())
    assert "line 7" in text


def test_each_flag_is_an_argument_of_the_public_function_with_the_same_default():
    commands = [each for each in vars(parameters).values() if isinstance(each, Command)]
    assert {each.name for each in commands} == {e.name for e in main.app.registered_commands}
    for command in commands:
        arguments = inspect.signature(getattr(gridmtd, command.name)).parameters.values()
        assert {p.name: p.default for p in command} == {a.name: a.default for a in arguments}


@pytest.mark.parametrize(
    ("line", "unwanted"), [("--help", "numpy"), ("plan --help", "numpy"), ("info case14", "scipy")]
)
def test_quick_commands_skip_the_heavy_imports(line, unwanted):
    command = [sys.executable, "-X", "importtime", "-m", "gridmtd", *line.split()]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert f" {unwanted}" not in imports


@pytest.mark.skipif(sys.platform != "linux", reason="needs a pseudo-terminal")
def test_progress_shows_on_a_terminal_and_stays_out_of_the_json():
    screen, terminal = os.openpty()
    command = [sys.executable, "-m", "gridmtd", "plan", "case118", "--json"]
    done = subprocess.run(
        command,
        stdout=subprocess.PIPE,
        stderr=terminal,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(screen, 2**16)
    os.close(screen)
    os.close(terminal)
    assert b"Placing devices" in shown
    assert json.loads(done.stdout)["stealthy_dimension"] == 49


def run_into(line, stdout, folder, stderr=subprocess.PIPE):
    command = [sys.executable, "-m", "gridmtd", *line.split()]
    done = subprocess.run(command, stdout=stdout, stderr=stderr, cwd=folder, text=True)
    return done.returncode, done.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("line", ["--help", "--version", "info case5 --json"])
def test_a_full_disk_on_standard_output_is_one_line(line, tmp_path):
    with Path("/dev/full").open("w") as full:
        assert run_into(line, full, tmp_path) == (
            2,
            "gridmtd: error: cannot write to standard output: No space left on device\n",
        )
        assert run_into("--version", full, tmp_path, stderr=full)[0] == 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("info case5", 0),
        ("monitor case14 bad.csv --plan plan.json", 2),
        ("monitor case14 bad.csv --plan plan.json --out events.json", 2),
    ],
)
def test_a_closed_pipe_is_no_alarm_and_loses_no_file(files, tmp_path, line, code):
    reader, writer = os.pipe()
    os.close(reader)
    found, said = run_into(line, writer, tmp_path)
    os.close(writer)
    assert (found, said.count("\n"), "closed it" in said) == (code, 1, True)
    assert "--out" not in line or json.loads((tmp_path / "events.json").read_text())["events"]


def test_a_wild_meters_error_is_written_out_in_full(command, write):
    names = gridmtd.Meters.full(gridmtd.load("case5")).names
    write(f"{','.join(names)}\n9999{',0' * (len(names) - 1)}\n", "r.csv")
    assert "bus:1 (+9,999 MW)" in " ".join(command("check case5 r.csv").stdout.split())
