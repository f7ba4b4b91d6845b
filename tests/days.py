"""Simulated days, with and without their events, for the tests of the attackers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import gridmtd


def event(kind, where, first=11, last=30, **size):
    return {"kind": kind, "where": where, "first": first, "last": last, **size}


def secret_moves(grid, branches, count, holds=None):
    """A schedule as a table, in which each device is at 0.8 or 1.2 at random."""
    ratios = np.random.default_rng(0).choice([0.8, 1.2], (count, len(branches)))
    rows = [
        {"move": move + 1, "branch": branch, "ratio": ratio}
        | ({} if holds is None else {"hold": holds[move]})
        for move in range(count)
        for branch, ratio in zip(branches, ratios[move], strict=True)
    ]
    return pd.DataFrame(rows), [dict(zip(branches, each, strict=True)) for each in ratios]


def played(folder, grid, plan, *events, **given):
    """The `run`, its `readings` and `moves`, and the `honest` readings that the seed gives."""
    given = {"trials": 40, "load": "daily", "seed": 1, "detector": "none"} | given
    faults = [each for each in events if each["kind"] in ("outage", "open", "stuck")]
    tables = []
    for some in (faults, events):
        table = pd.DataFrame(some) if some else None
        run = gridmtd.simulate(grid, plan, events=table, readings=folder / "r.csv", **given)
        tables.append(pd.read_csv(folder / "r.csv"))
    honest, readings = (each.filter(regex="^(?!status).*:") for each in tables)
    return SimpleNamespace(
        run=run,
        honest=honest,
        readings=readings,
        added=readings - honest,
        moves=tables[1].get("move"),
        table=tables[1],
    )
