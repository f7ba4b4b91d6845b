"""Comparing one grid as two files hold it."""

import numpy as np

import gridmtd


def edited(text, *pairs):
    """The text with each old string replaced, once, by the new one that follows it."""
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def flows(grid):
    return [flow["before_mw"] for flow in gridmtd.assess(grid).flows]


def results(grid):
    """The DC flows, then the AC losses and the range of voltages."""
    ac = gridmtd.assess(grid, model="ac").to_dict()["ac"]
    return [*flows(grid), ac["losses_before_mw"], *ac["voltage_range_before_pu"]]


def contents(grid):
    """Every column of every table, with the base and the notices."""
    tables = grid.buses, grid.branches, grid.generators, grid.dc_lines
    columns = [{key: np.asarray(value).tolist() for key, value in vars(t).items()} for t in tables]
    return grid.base_mva, grid.notices, columns
