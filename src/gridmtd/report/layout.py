"""Where to draw each bus."""

import networkx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import splu

from gridmtd.arrays import Floats
from gridmtd.model.network import Network

_LANDMARKS = 200
_ROUNDS = 60  # of stress majorisation


def positions(network: Network, given: Floats | None = None) -> Floats:
    """x and y for each node. Nodes that `given` leaves as NaN settle among their neighbours.

    With none given, NetworkX's Kamada-Kawai layout places up to 200 far-apart buses, which is all
    that its dense method can afford, and sparse stress majorisation places the rest against them.
    """
    count = network.nodes
    ties = np.repeat(network.reference[:1], network.islands - 1), network.reference[1:]
    tail, head = np.r_[network.from_index, ties[0]], np.r_[network.to_index, ties[1]]
    tail, head = np.unique(np.sort([tail, head], axis=0), axis=1)
    links = sparse.csr_array(
        (np.ones(2 * len(tail)), (np.r_[tail, head], np.r_[head, tail])), (count,) * 2
    )
    degree = np.asarray(links.sum(axis=1))
    if given is not None and (fixed := ~np.isnan(given[:, 0])).any():
        system = (
            sparse.diags_array(np.where(fixed, 1, degree))
            - sparse.diags_array(1.0 * ~fixed) @ links
        )
        return splu(sparse.csc_array(system)).solve(np.nan_to_num(given))
    if count < 3:
        return np.asarray(np.c_[np.arange(count), np.zeros(count)].astype(float))

    marks, nearest, rows = [0], np.full(count, np.inf), list[Floats]()
    while len(rows) < min(count, _LANDMARKS):
        rows.append(shortest_path(links, "D", unweighted=True, indices=marks[-1:])[0])
        nearest = np.minimum(nearest, rows[-1])
        marks.append(int(nearest.argmax()))
    hops, marks = np.array(rows).T, marks[:-1]
    point = _landmark_layout(hops[marks])
    if count > len(marks):
        point = _majorised(point, hops, links)
    point -= point.mean(axis=0)
    point = point @ np.linalg.eigh(point.T @ point)[1][:, ::-1]  # the long axis runs across
    return np.asarray(point if count > len(marks) else point[np.argsort(marks)])


def _landmark_layout(hops: Floats) -> Floats:
    """The Kamada-Kawai layout for distances `hops`, from classical multidimensional scaling."""
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(-0.5 * (centred - centred.mean(axis=1)[:, None]))
    start = vectors[:, -2:] * np.sqrt(abs(values[-2:]))
    start += np.random.default_rng(0).normal(0, 0.1, start.shape)
    found = networkx.kamada_kawai_layout(
        networkx.empty_graph(len(hops)),
        dist={row: dict(enumerate(each)) for row, each in enumerate(hops.tolist())},
        pos=dict(enumerate(start)),
    )
    point = np.array(list(found.values()))
    return np.asarray(point * hops.sum() / np.linalg.norm(point[:, None] - point, axis=2).sum())


def _majorised(landmarks: Floats, hops: Floats, links: "sparse.csr_array[np.float64]") -> Floats:
    """Sparse stress majorisation, which lowers Σ wᵢⱼ·(|pᵢ − pⱼ| − dᵢⱼ)² over the points p.

    j is a fixed landmark, at its hop count d with w = 3/d², or a neighbour, with d = w = 1. Points
    are complex numbers, and a round sets pᵢ to the weighted mean of pⱼ + dᵢⱼ·(pᵢ − pⱼ)/|pᵢ − pⱼ|.
    """
    weight = 3 / np.maximum(hops, 1) ** 2
    marks = landmarks @ [1, 1j]
    jitter = np.random.default_rng(0).normal(0, 0.3, (len(hops), 2)) @ [1, 1j]
    point = marks[hops.argmin(axis=1)] + jitter
    node, neighbour = links.nonzero()
    total = weight.sum(axis=1) + np.bincount(node, minlength=len(hops))
    pull, reach = weight @ marks, weight * hops
    for _ in range(_ROUNDS):
        away, along = point[:, None] - marks, point[node] - point[neighbour]
        wanted = pull + (away * (reach / (abs(away) + 1e-9))).sum(axis=1)
        np.add.at(wanted, node, point[neighbour] + along / (abs(along) + 1e-9))
        point = wanted / total
    return np.asarray(np.c_[point.real, point.imag])
