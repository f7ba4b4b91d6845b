"""The paper's Monte Carlo figures."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

import gridmtd
from gridmtd.paper.findings import Claim, Finding, exactly
from gridmtd.paper.grids import everywhere, ieee, next_seed, random_move
from gridmtd.paper.plots import curves

_TRIALS, _MOVES = 1000, 10  # for each point; the trials are shared among the moves
_NOISES = {"noiseless": 0.0, "σ = 0.1 MW": 0.1, "σ = 0.1 pu": 10.0}  # both readings of σ² = 0.01
_PANEL = {"detection": "Detection probability"}
_NO_UNIT = (
    "The paper gives σ² = 0.01 no unit. In per unit (10 MW) these attacks are lost in the noise, "
    "and in MW nearly all are caught; neither gives its curve."
)

Rows = list[dict[str, Any]]


def findings(rng: np.random.Generator) -> Iterator[Finding]:
    yield from _by_dimension(rng)
    yield _covered(rng)
    yield from _bus_eight(rng)


def _rate(size: int, move: Any, rng: np.random.Generator, trials: int, **options: Any) -> float:
    return gridmtd.simulate(
        ieee(size), move, trials=trials, seed=next_seed(rng), **options
    ).alarm_rate


def _mean_rate(moves: Iterable[Any], count: int, rng: np.random.Generator, **options: Any) -> float:
    """The detection rate on 14 buses, with the trials shared among `count` moves."""
    return float(np.mean([_rate(14, move, rng, _TRIALS // count, **options) for move in moves]))


def _noiseless(buses: int, devices: int, attacked: list[int], rng: np.random.Generator) -> float:
    """The mean detection rate without noise, with a random move for each count in `attacked`."""
    rates = []
    for count in attacked:
        move = gridmtd.plan(ieee(buses), devices=devices, method="paper", seed=next_seed(rng)).move
        rates.append(
            _rate(buses, move, rng, _TRIALS // len(attacked), attack_buses=count, sigma_mw=0)
        )
    return float(np.mean(rates))


def _trend(quantity: str, rows: Rows, x: str, paper: str, direction: int = 1) -> Claim:
    """Whether the least squares line of detection rises as `x` moves in a `direction`."""
    slope = np.polyfit([row[x] for row in rows], [row["detection"] for row in rows], 1)[0]
    return exactly(quantity, paper, "rises" if slope * direction > 0 else "falls")


def _sweep(buses: int, attacked: int | None, rng: np.random.Generator) -> Rows:
    info = gridmtd.info(ieee(buses))
    spread = np.linspace(1, info.states, _MOVES).round().astype(int).tolist()
    counts = [attacked] * _MOVES if attacked else spread
    return [
        {
            "series": f"{buses} buses",
            "dimension": info.states - devices,
            "share": (info.states - devices) / info.states,
            "detection": _noiseless(buses, devices, counts, rng),
        }
        for devices in range(info.fewest_devices + 1)
        if devices <= 12 or devices % 3 == 0
    ]


def _by_dimension(rng: np.random.Generator) -> Iterator[Finding]:
    sweeps = {buses: _sweep(buses, None, rng) for buses in (14, 30, 57)}
    rows = [row for sweep in sweeps.values() for row in sweep]
    at = min(sweeps[14], key=lambda row: abs(row["share"] - 0.6))["detection"]
    yield Finding(
        "detection_by_dimension",
        "Detection against dimension, on 14, 30 and 57 buses",
        "No noise; 1,000 attacks over 10 random moves for each point. The paper does not say how "
        "many states are attacked, so the number is spread evenly from 1 to n.",
        [Claim("14 buses, at dimension/n = 0.6", "over 90%", f"{at:.1%}", at > 0.9)]
        + [
            _trend(f"{n} buses, as the dimension grows", s, "share", "falls")
            for n, s in sweeps.items()
        ],
        rows,
        partial(curves, rows, "share", _PANEL, "Stealthy dimension / n"),
    )
    rows = _sweep(14, 3, rng)
    yield Finding(
        "three_attacked_states",
        "Detection against dimension, with three attacked states",
        "14 buses, no noise; 1,000 attacks over 10 random moves for each point.",
        [_trend("as the dimension shrinks", rows, "share", "rises", direction=-1)],
        rows,
        partial(curves, rows, "share", _PANEL, "Stealthy dimension / n"),
    )
    states = gridmtd.info(ieee(14)).states
    rows = [
        {"attacked": count, "detection": _noiseless(14, states - 10, [count] * _MOVES, rng)}
        for count in range(1, states + 1)
    ]
    yield Finding(
        "detection_by_attacked_states",
        "Detection against the number of attacked states",
        "14 buses at dimension 10, no noise; 1,000 attacks over 10 random moves for each point.",
        [_trend("as more states are attacked", rows, "attacked", "rises")],
        rows,
        partial(curves, rows, "attacked", _PANEL, "Attacked states"),
    )


def _range(rows: Rows, series: str) -> tuple[float, float]:
    rates = [row["detection"] for row in rows if row["series"] == series]
    return min(rates), max(rates)


def _above(rows: Rows, series: str, floor: float) -> Claim:
    low, high = _range(rows, series)
    return Claim(series, f"over {floor:.0%}", f"{low:.1%} to {high:.1%}", low > floor)


def _negligible(rows: Rows, series: str) -> Claim:
    low, high = _range(rows, series)
    return Claim(series, "negligible, about 5% at most", f"{low:.1%} to {high:.1%}", high < 0.08)


def _covered(rng: np.random.Generator) -> Finding:
    branches = (1, 3, 4, 7)
    devices = gridmtd.assess(ieee(14), dict.fromkeys(branches, 1.1)).devices
    covered = {device[end] for device in devices for end in ("from_bus", "to_bus")}
    states = set(gridmtd.stealthy_space(ieee(14)).state_buses)
    targets = {"covered": sorted(states & covered), "uncovered": sorted(states - covered)}
    rows: Rows = [
        {
            "series": f"{name}, {noise}",
            "ratio": ratio,
            "detection": _rate(
                14, dict.fromkeys(branches, ratio), rng, _TRIALS, buses=buses, sigma_mw=sigma
            ),
        }
        for noise, sigma in _NOISES.items()
        for name, buses in targets.items()
        for ratio in np.linspace(1.02, 1.2, 10).round(2).tolist()
    ]
    return Finding(
        "covered_and_uncovered",
        "Attacks on covered and on uncovered buses",
        "14 buses, with k1, k3, k4 and k7 at one ratio. Every covered state is attacked, or every "
        "uncovered one; 1,000 attacks for each point.",
        [
            _above(rows, f"covered, {noise}", 0.6 if sigma else 0.84)
            for noise, sigma in _NOISES.items()
        ]
        + [_negligible(rows, f"uncovered, {noise}") for noise in _NOISES],
        rows,
        partial(curves, rows, "ratio", _PANEL, "Ratio"),
        _NO_UNIT,
    )


def _bus_eight(rng: np.random.Generator) -> Iterator[Finding]:
    grid = ieee(14)
    others = np.array([f["branch"] for f in gridmtd.assess(grid).flows if f["to_bus"] != 8])

    def move() -> dict[int, float]:
        return random_move(rng.choice(others, rng.integers(1, len(others) + 1), replace=False), rng)

    def rate(sigma: float) -> float:
        if sigma:
            return _mean_rate((move() for _ in range(20)), 20, rng, buses=[8], sigma_mw=sigma)
        seen = [not gridmtd.stealthy_space(grid, move()).hides({8: 0.1}) for _ in range(_TRIALS)]
        return float(np.mean(seen))

    rows: Rows = [
        {"series": noise, "trial": trial, "detection": rate(sigma)}
        for noise, sigma in _NOISES.items()
        for trial in range(1, 11)
    ]
    yield Finding(
        "bus_8_by_move",
        "Attacks on bus 8 under random moves",
        "Each trial has 1,000 attacks: without noise on 1,000 random sets of branches, and with "
        "noise on 20.",
        [_negligible(rows, noise) for noise in _NOISES],
        rows,
        partial(curves, rows, "trial", _PANEL, "Trial"),
    )
    moves = [everywhere(grid, rng) for _ in range(_MOVES)]
    alone = partial(_mean_rate, moves, _MOVES, rng)
    rows = [
        {"series": noise, "bus": bus, "detection": alone(buses=[bus], sigma_mw=sigma)}
        for noise, sigma in _NOISES.items()
        for bus in gridmtd.stealthy_space(grid).state_buses
    ]
    eight, rest = ([row for row in rows if (row["bus"] == 8) == own] for own in (True, False))
    yield Finding(
        "bus_8_among_buses",
        "Attacks on each bus, with a device on every branch",
        "1,000 attacks over 10 random moves on each bus in turn. The first three rows are bus 8.",
        [_negligible(eight, noise) for noise in _NOISES]
        + [exactly("other buses are caught, noiseless", True, _range(rest, "noiseless")[0] > 0.99)],
        rows,
        partial(curves, rows, "bus", _PANEL, "Attacked bus"),
    )
