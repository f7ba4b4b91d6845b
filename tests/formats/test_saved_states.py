"""A saved state opens in every later release."""

import json
import shutil
from dataclasses import make_dataclass

import pytest
from saved_states import SAMPLES, SAVED_AFTER, SNAPSHOTS, breaks, layout_of, monitored, write_sample

from gridmtd.api.kept_state import state_classes
from gridmtd.formats.state_files import STATE_VERSION

FOLDERS = sorted(SAMPLES.glob("v*"))


@pytest.mark.skipif(not FOLDERS, reason="no sample is stored yet; run python tests/saved_states.py")
def test_the_layout_changes_only_with_a_default_or_a_new_format_version():
    alike = [each for each in FOLDERS if each.name.split("-")[0] == f"v{STATE_VERSION}"]
    assert alike, "run python tests/saved_states.py for the new format version"
    for folder in alike:
        stored = json.loads((folder / "layout.json").read_text())
        remedy = "undo these, or raise STATE_VERSION and have StateFile migrate the older trees"
        assert list(breaks(stored, layout_of(state_classes()))) == [], remedy


@pytest.mark.parametrize(
    "folder",
    [
        *(pytest.param(each, id=each.name) for each in FOLDERS),
        pytest.param(None, id="new", marks=pytest.mark.slow),
    ],
)
def test_a_stored_state_opens_and_its_events_go_on(folder, tmp_path):
    if folder is None:
        write_sample(folder := tmp_path / "sample")
    state = shutil.copy(folder / "run.state", tmp_path)
    before, after = (monitored(folder, state, count) for count in (SAVED_AFTER, SNAPSHOTS))
    assert (after.earlier_snapshots, after.snapshots) == (SAVED_AFTER, SNAPSHOTS)
    assert [each["last"] for each in before.events] == [SAVED_AFTER] * 2
    assert [(each["first"], each["last"]) for each in after.events] == [
        (each["first"], SNAPSHOTS) for each in before.events
    ]


@pytest.mark.parametrize(
    ("now", "found"),
    [
        ([("size", tuple[int, ...] | None), ("more", int, 0)], []),
        ([("size", tuple[int, ...]), ("more", int)], ["Part.more is new, and has no default"]),
        ([("size", tuple[str, ...])], ["Part.size has another type"]),
        ([("length", tuple[int, ...], ())], ["Part.size is gone"]),
    ],
)
def test_each_change_that_would_break_a_file_is_found(now, found):
    stored, changed = (
        layout_of({"Part": make_dataclass("Part", each)})
        for each in ([("size", tuple[int, ...])], now)
    )
    assert list(breaks(stored, changed)) == found
    assert list(breaks(stored, {})) == ["Part is gone"]
