"""A checksum of what is read back from a plan or a schedule, to show a cut or an edit.

It is no signature, since anyone can compute it. Saved files hold it, so it must never change.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any

_DEVICE_KEYS = ("branch", "ratio", "min_ratio", "max_ratio", "step", "step_x_pu")
TERM_KEYS = ("objective", "watch", "memory", "min_move", "made_under", "secret")
_DECIMALS = 6  # which a spreadsheet keeps when it saves a table again


def checksum(devices: Iterable[tuple[int, Mapping[str, Any]]], terms: Mapping[str, Any]) -> str:
    """Of devices, each with its move's number or 0. Their order and the layout do not count."""
    rows = sorted(
        ",".join(f"{each or 0:.{_DECIMALS}f}" for each in (move, *map(device.get, _DEVICE_KEYS)))
        for move, device in devices
    )
    stated = {key: terms[key] for key in TERM_KEYS if terms.get(key) is not None}
    as_floats = json.loads(json.dumps(stated), parse_int=float)  # other tools write 1.0 as 1
    text = "\n".join([json.dumps(as_floats, sort_keys=True), *rows])
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def document_checksum(document: Mapping[str, Any]) -> str:
    """Of the JSON of a plan, an assessment or a schedule."""
    moves = document.get("moves") or [document]
    devices = ((each.get("move", 0), device) for each in moves for device in each["devices"])
    return checksum(devices, document)
