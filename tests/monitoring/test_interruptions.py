import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from feeds import eventful_day, findings, nearly

import gridmtd

posix = pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
FILES = "--out out.json --report page.html --state run.state"


@pytest.fixture(scope="module")
def day(plan14):
    """The schedule, and the lines of its readings. A meter is wild from the second snapshot."""
    schedule, table = eventful_day(plan14)
    table.loc[1:2, "to:9"] += 300
    return schedule, table.to_csv(index=False).splitlines(keepends=True)


class Feed(io.StringIO):
    """Some lines, and then a call where the next would be read."""

    def __init__(self, lines, then):
        super().__init__("".join(lines))
        self._then = then

    def readline(self):
        return super().readline() or self._then()


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)


def saved(folder):
    document = json.loads((folder / "out.json").read_text())
    return document["snapshots"], document["interrupted"], len(document["events"])


def test_ctrl_c_in_python_writes_the_files_and_is_raised_with_the_result(day, tmp_path):
    feed = Feed(day[1][:4], lambda: signal.raise_signal(signal.SIGINT))
    files = {"out": tmp_path / "out.json", "state": tmp_path / "s"}
    with (
        handling(signal.SIGINT, signal.default_int_handler),
        pytest.raises(KeyboardInterrupt) as stop,
    ):
        gridmtd.monitor("case14", feed, day[0], **files)
    assert (saved(tmp_path), stop.value.result.snapshots) == ((3, True, 1), 3)
    rest = io.StringIO("".join(day[1][:1] + day[1][4:5]))
    assert gridmtd.monitor("case14", rest, day[0], **files).earlier_snapshots == 0
    assert saved(tmp_path) == (4, False, 1)


def test_a_signal_in_a_step_waits_for_its_end_and_reaches_the_callers_handler(day):
    heard, feed = [], io.StringIO("".join(day[1]))
    with handling(signal.SIGTERM, lambda number, _: heard.append(number)):
        result = gridmtd.monitor(
            "case14", feed, day[0], on_event=lambda _: signal.raise_signal(signal.SIGTERM)
        )
    assert (heard, result.interrupted, result.snapshots) == ([signal.SIGTERM], True, 2)
    assert "interrupted by SIGTERM after snapshot 2" in " ".join(result.notices)


def test_a_signal_that_the_caller_ignores_stops_nothing(day):
    feed = Feed(day[1][:3], lambda: signal.raise_signal(signal.SIGINT) or "")
    with handling(signal.SIGINT, signal.SIG_IGN):
        assert not gridmtd.monitor("case14", feed, day[0]).interrupted


def test_a_second_ctrl_c_while_a_file_is_written_leaves_it_as_it_was(day, tmp_path, monkeypatch):
    (out := tmp_path / "out.json").write_text("old")
    monkeypatch.setattr("gridmtd.api.interruptions._ECHO_SECONDS", -1)
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    feed = Feed(day[1][:3], lambda: signal.raise_signal(signal.SIGINT))
    with handling(signal.SIGINT, signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        gridmtd.monitor("case14", feed, day[0], out=out)
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "old")


def test_bad_input_part_way_loses_nothing_that_was_found(day, tmp_path):
    def fail():
        raise gridmtd.InputError("row 5 is no good")

    files = {"out": tmp_path / "out.json", "state": tmp_path / "s"}
    with pytest.raises(gridmtd.InputError, match="row 5") as stop:
        gridmtd.monitor("case14", Feed(day[1][:4], fail), day[0], **files)
    assert (saved(tmp_path), stop.value.result.events[0]["cause"]) == ((3, True, 1), "meter")
    again = gridmtd.monitor("case14", io.StringIO("".join(day[1][:5])), day[0], **files)
    assert "had 3 snapshots; these readings add 1" in " ".join(again.notices)


def test_a_full_disk_keeps_the_last_state_and_the_other_files(day, tmp_path, monkeypatch):
    files = {"out": tmp_path / "out.json", "state": tmp_path / "s"}
    gridmtd.monitor("case14", io.StringIO("".join(day[1][:2])), day[0], **files)
    before, sync = files["state"].read_bytes(), os.fsync

    def full(descriptor):
        if (tmp_path / ".s.part").exists():
            raise OSError(28, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(gridmtd.InputError, match="No space left"):
        gridmtd.monitor("case14", io.StringIO("".join(day[1][:5])), day[0], **files)
    assert (saved(tmp_path)[1:], files["state"].read_bytes()) == ((True, 1), before)
    assert {*tmp_path.iterdir()} == {*files.values()}


@contextmanager
def live(folder, day, flags, readings="-"):
    gridmtd.save(day[0], folder / "s.json")
    with subprocess.Popen(
        [sys.executable, *f"-m gridmtd monitor case14 {readings} --plan s.json {flags}".split()],
        cwd=folder,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(is_so, process):
    deadline = time.monotonic() + 120
    while not is_so():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@posix
@pytest.mark.slow
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_the_command_ends_on_a_signal_while_its_input_is_quiet(day, tmp_path, number, code):
    with live(tmp_path, day, FILES) as process:
        process.stdin.writelines(day[1][:3])
        process.stdin.flush()
        assert process.stdout.readline().startswith("EVENT")
        time.sleep(0.3)
        process.send_signal(number)
        assert process.wait(120) == code
        assert "Interrupted         after snapshot 2" in process.stdout.read()
        assert process.stderr.read().endswith("interrupted; the results so far were written\n")
    assert saved(tmp_path) == (2, True, 1)
    assert "interrupted by" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert {path.name for path in tmp_path.iterdir()} == {"s.json", *FILES.split()[1::2]}


@posix
@pytest.mark.slow
def test_a_feed_that_goes_quiet_is_saved_and_keeps_its_file_to_itself(day, tmp_path):
    state, copy, first = tmp_path / "run.state", tmp_path / "copy", "".join(day[1][:2])

    def has_all():
        copy.write_bytes(state.read_bytes())
        return gridmtd.monitor("case14", io.StringIO(first), day[0], state=copy).snapshots == 5

    with live(tmp_path, day, FILES) as process:
        process.stdin.writelines(day[1][:6])
        process.stdin.flush()
        wait_until(lambda: state.exists() and (time.sleep(0.5) or has_all()), process)
        with pytest.raises(gridmtd.InputError, match="another run is using"):
            gridmtd.monitor("case14", io.StringIO(first), day[0], state=state)


@posix
@pytest.mark.slow
def test_kills_at_any_moment_neither_lose_an_event_nor_double_one(day, tmp_path):
    rng, state, draft = (
        np.random.default_rng(0),
        tmp_path / "run.state",
        tmp_path / ".run.state.part",
    )
    for rows in (9, 19, 33):
        before = state.exists() and state.stat().st_ino, draft.exists()
        with live(tmp_path, day, "--state run.state") as process:
            process.stdin.writelines(day[1][:rows])
            process.stdin.flush()
            wait_until(
                lambda b=before: (state.exists() and state.stat().st_ino, draft.exists()) != b,
                process,
            )
            time.sleep(rng.choice([0, 0.1]))
        assert len(list(tmp_path.glob(".*"))) <= 2
    resumed, whole = (
        gridmtd.monitor("case14", io.StringIO("".join(day[1])), day[0], state=each)
        for each in (state, None)
    )
    assert "carries on" in " ".join(resumed.notices)
    assert findings(resumed.to_dict()) == nearly(findings(whole.to_dict()))
    assert list(tmp_path.glob(".*")) == []
