"""Algorithms 1 and 2 of Zhang, Deng, Yau, Cheng and Chen, as published.

Their test "does γ rise by one?" is whether the chosen branches stay a core, so no rank is needed.
"""

import numpy as np

from gridmtd.algebra.matroids import DualBasis
from gridmtd.arrays import Flags, Ints
from gridmtd.graph import DisjointSets
from gridmtd.model.network import Network
from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import unseen_basis


class PaperMethod(PlacingObjective):
    """Both algorithms, with random ratios. Installed devices come first, and cost nothing."""

    accepts_side_constraints = False
    yields_to_cost = False

    def place(self, problem: PlacementProblem) -> Placement:
        sites, network = problem.sites, problem.sites.network
        order = problem.rng.permutation(np.flatnonzero(problem.allowed))
        order = order[np.argsort(~sites.installed[order], kind="stable")]
        core = np.array(algorithm_1(problem.observability, order.tolist()), dtype=np.int64)
        core = core[np.cumsum(~sites.installed[core]) <= problem.allocation.new_devices]
        lines = np.union1d(core, np.flatnonzero(sites.installed))
        left = problem.allocation.new_devices - int((~sites.installed[core]).sum())
        rest = order[~np.isin(order, lines)]
        lines = np.union1d(lines, algorithm_2(network, rest, network.ends(lines), left))
        ratios = np.ones(network.lines)
        ratios[lines] = problem.limits.draw(lines, 1, problem.rng)[:, 0]
        return problem.settled(Placement(lines, np.sort(core), ratios))


def algorithm_1(observability: Observability, order: list[int]) -> list[int]:
    """The lines that raise γ, taken in `order`. A smaller budget takes the first few."""
    network = observability.network
    if observability.determined.all():
        return _keeping_connected(network, order)
    basis = unseen_basis(network, observability, order)
    assert isinstance(basis, DualBasis)
    trees, chosen = DisjointSets(network.nodes), dict[int, None]()
    for line in order:
        ends = int(network.from_index[line]), int(network.to_index[line])
        if trees.find(ends[0]) == trees.find(ends[1]):
            continue
        if basis.holds[line]:
            if not (stand_ins := [k for k in basis.replacements(line) if k not in chosen]):
                continue
            basis.exchange([line], stand_ins[:1])
        trees.join(*ends)
        chosen[line] = None
    return list(chosen)


def _keeping_connected(network: Network, order: list[int]) -> list[int]:
    """Take each line that keeps the chosen ones a forest, and the rest of the grid connected.

    Connectivity without each line in turn comes from halving the order, with a union-find that
    can undo: O(l log² l) in all.
    """
    tail, head = network.from_index.tolist(), network.to_index.tolist()
    parent, size = list(range(network.nodes)), [1] * network.nodes
    trees, chosen = DisjointSets(network.nodes), dict[int, None]()

    def root(node: int) -> int:
        while parent[node] != node:
            node = parent[node]
        return node

    def join(lines: list[int]) -> list[int]:
        hung = []
        for line in lines:
            if line not in chosen and (small := root(tail[line])) != (large := root(head[line])):
                if size[small] > size[large]:
                    small, large = large, small
                parent[small] = large
                size[large] += size[small]
                hung.append(small)
        return hung

    def visit(lines: list[int]) -> None:
        if len(lines) == 1:
            ends = tail[lines[0]], head[lines[0]]
            if root(ends[0]) == root(ends[1]) and trees.join(*ends):
                chosen[lines[0]] = None
            return
        first, second = lines[: len(lines) // 2], lines[len(lines) // 2 :]
        for inside, outside in ((first, second), (second, first)):
            hung = join(outside)
            visit(inside)
            for node in reversed(hung):
                size[parent[node]] -= size[node]
                parent[node] = node

    on_loop = (~network.bridges).tolist()
    if order := [line for line in order if on_loop[line]]:
        join(sorted(set(range(network.lines)) - set(order)))
        visit(order)
    return list(chosen)


def algorithm_2(network: Network, order: Ints, covered: Flags, devices: int) -> Ints:
    """More lines: those with two uncovered ends, then one, then any. `covered` is not updated."""
    known_ends = covered[network.from_index[order]].astype(int) + covered[network.to_index[order]]
    return order[np.argsort(known_ends, kind="stable")[:devices]]
