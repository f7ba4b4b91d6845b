"""Small exports of readings as text, and what the table reader alone makes of them."""

import io
from collections import Counter
from types import SimpleNamespace

import numpy as np

import gridmtd
from gridmtd.formats.tables.reading_rules import ReadingRules
from gridmtd.formats.tables.snapshot_tables import open_readings
from gridmtd.formats.tables.tags import Tags, read_listings
from gridmtd.model.readings import Noise

GRID = gridmtd.load("case9")
METERS = ("bus:1", "bus:2", "bus:3")


def long_text(rows, header="time,tag,value"):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])


def wide_text(rows):
    """From rows of time, meter and value, where all meters of a snapshot have one value."""
    snapshots = Counter((time, value) for time, _, value in rows)
    return long_text([(t, *[v] * len(METERS)) for t, v in snapshots], ",".join(["time", *METERS]))


def opened(source, meters=None, interval=0.0, in_order=True, moves=0, grid=GRID, **others):
    tags = Tags(grid, None if meters is None else read_listings(grid, meters))
    rules = ReadingRules(tags, Noise(1.0, 0.01, 0.1), moves, 1, in_order, interval, **others)
    return open_readings(grid, source, rules)


def read(text, write, live=False, **options):
    """Each snapshot's values, with None for a meter that is out; its statuses; and the notices.

    The values are in the order of `METERS`, and then of any other meters.
    """
    with opened(io.StringIO(text) if live else write(text), **options) as readings:
        batches = list(readings)
        names = [readings.points.name(GRID, each) for each in range(len(readings.points))]
        columns = np.argsort([METERS.index(n) if n in METERS else 9 for n in names], kind="stable")
        values = np.concatenate([batch.values for batch in batches])[:, columns]
        return SimpleNamespace(
            values=np.where(np.isnan(values), None, values).tolist(),
            statuses=np.concatenate([batch.in_service for batch in batches]).tolist(),
            held=np.concatenate([batch.held for batch in batches])[:, columns].tolist(),
            moves=np.concatenate([batch.moves for batch in batches]).tolist(),
            notices=" ".join(readings.notices),
        )
