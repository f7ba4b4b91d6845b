import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import gridmtd
from gridmtd.progress import listening

TRIALS = {"model": "ac", "trials": 6000, "seed": 7}


@pytest.fixture(scope="module")
def serial():
    plan = gridmtd.plan("case30")
    return plan, gridmtd.simulate("case30", plan, **TRIALS).to_json()


def once(action):
    """A progress listener that acts when the first outcome is in."""
    calls = []

    def listener(text):
        calls.extend([text] * text.startswith("Running"))
        if len(calls) == 1 and text.startswith("Running"):
            action()

    return listening(listener)


def test_threads_and_processes_give_the_serial_result(serial):
    plan, expected = serial
    with ThreadPoolExecutor(3) as executor:
        assert gridmtd.simulate("case30", plan, executor=executor, **TRIALS).to_json() == expected
    assert gridmtd.simulate("case30", plan, workers=2, **TRIALS).to_json() == expected
    one, two = (gridmtd.assess("case30", plan, outages=True, workers=n).outages for n in (1, 2))
    assert one == two


def test_the_grouping_of_trials_changes_nothing(plan14, monkeypatch):
    usual = gridmtd.simulate("case14", plan14, trials=70_000, seed=1).alarms
    monkeypatch.setattr("gridmtd.studies.simulation._MOST_BLOCKS", 1)
    assert gridmtd.simulate("case14", plan14, trials=70_000, seed=1).alarms == usual


def test_a_lost_process_changes_nothing(serial):
    plan, expected = serial
    others = set(multiprocessing.active_children())
    with once(lambda: (set(multiprocessing.active_children()) - others).pop().kill()):
        assert gridmtd.simulate("case30", plan, workers=2, **TRIALS).to_json() == expected


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_dask_gives_the_serial_result_also_when_a_worker_is_lost(serial):
    distributed = pytest.importorskip("distributed", reason="needs the extra 'dask'")
    plan, expected = serial
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    ) as cluster:
        options = {"scheduler": cluster.scheduler_address}
        assert gridmtd.simulate("case30", plan, **options, **TRIALS).to_json() == expected
        outages = gridmtd.assess("case30", plan, outages=True, **options).outages
        assert outages == gridmtd.assess("case30", plan, outages=True).outages
        victim = cluster.workers[0].pid
        with once(lambda: os.kill(victim, signal.SIGTERM)):
            assert gridmtd.simulate("case30", plan, **options, **TRIALS).to_json() == expected
        assert cluster.workers[0].pid != victim


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_leaves_the_old_file_and_no_draft(tmp_path, workers):
    (old := tmp_path / "r.csv").write_text("old")
    line = f"-m gridmtd simulate case118 --trials 1000000 --readings r.csv --workers {workers}"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not any(p.stat().st_size for p in tmp_path.glob(".*")):
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGINT)
        try:
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert (process.returncode, errors) == (
        130,
        "gridmtd: error: interrupted; no file was left half written\n",
    )
    assert list(tmp_path.iterdir()) == [old]
    assert old.read_text() == "old"


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("fate", ["no workers", "closed"])
def test_a_cluster_that_cannot_work_is_named_and_the_study_ends_here(
    serial, fate, monkeypatch, caplog
):
    distributed = pytest.importorskip("distributed", reason="needs the extra 'dask'")
    monkeypatch.setattr("gridmtd.studies.parallel._CONNECT_SECONDS", 1)
    plan, expected = serial
    options = {
        "processes": False,
        "protocol": "tcp",
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with (
        distributed.LocalCluster(n_workers=int(fate == "closed"), **options) as cluster,
        once(cluster.close if fate == "closed" else lambda: None),
    ):
        run = gridmtd.simulate("case30", plan, scheduler=cluster.scheduler_address, **TRIALS)
    assert run.to_json() == expected
    assert "the rest runs here" in caplog.text
