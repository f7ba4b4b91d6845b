"""Algorithms 1 and 2 of Zhang, Deng, Yau, Cheng and Chen, as published.

Their test "does γ rise by one?" is whether the chosen branches stay a core, so no rank is needed.
Secured meters count as rows that the test has already, and the buses that they protect as covered.
"""

from collections.abc import Callable

import numpy as np

from gridmtd.algebra.matroids import DualBasis
from gridmtd.arrays import Flags, Ints
from gridmtd.graph import DisjointSets
from gridmtd.model.network import Network
from gridmtd.planning.objective import PlacingObjective
from gridmtd.planning.problem import Placement, PlacementProblem
from gridmtd.power.observability import Observability
from gridmtd.stealth.cores import unseen_basis
from gridmtd.stealth.trusted_cores import REPAIRS
from gridmtd.stealth.trusted_meters import TrustedMeters


class PaperMethod(PlacingObjective):
    """Both algorithms, with random ratios. Installed devices come first, and cost nothing."""

    accepts_side_constraints = False
    yields_to_cost = False

    def place(self, problem: PlacementProblem) -> Placement:
        sites, network = problem.sites, problem.sites.network
        order = problem.rng.permutation(np.flatnonzero(problem.allowed))
        order = order[np.argsort(~sites.installed[order], kind="stable")]
        order = order[~sites.closed[order]]
        chosen = algorithm_1(problem.observability, order.tolist(), sites.trusted)
        core = np.array(chosen, dtype=np.int64)
        core = core[np.cumsum(~sites.installed[core]) <= problem.allocation.new_devices]
        lines = np.union1d(core, np.flatnonzero(sites.installed))
        left = problem.allocation.new_devices - int((~sites.installed[core]).sum())
        rest = order[~np.isin(order, lines)]
        covered = network.ends(lines) | sites.guarded
        lines = np.union1d(lines, algorithm_2(network, rest, covered, left))
        ratios = np.ones(network.lines)
        ratios[lines] = problem.limits.draw(lines, 1, problem.rng)[:, 0]
        return problem.settled(Placement(lines, np.sort(core), ratios))


def algorithm_1(
    observability: Observability, order: list[int], trusted: TrustedMeters | None = None
) -> list[int]:
    """The lines that raise γ, taken in `order`. A smaller budget takes the first few."""
    network = observability.network
    for _ in range(REPAIRS):  # without the lines that equal reactances make redundant
        joins = _growing_forest(network, trusted)
        if observability.determined.all():
            chosen = _keeping_connected(network, order, joins)
        else:
            chosen = _keeping_visible(observability, order, joins)
        lost = set(trusted.redundant(np.array(chosen, dtype=np.int64)).tolist() if trusted else ())
        if not lost:
            break
        order = [line for line in order if line not in lost]
    return [line for line in chosen if line not in lost]


def _growing_forest(network: Network, trusted: TrustedMeters | None) -> Callable[[int], bool]:
    """A function that adds a line unless the earlier ones and the secured meters fix its flow."""
    if trusted:
        return trusted.growing_forest().add
    trees = DisjointSets(network.nodes)
    tail, head = network.from_index.tolist(), network.to_index.tolist()
    return lambda line: trees.join(tail[line], head[line])


def _keeping_visible(
    observability: Observability, order: list[int], joins: Callable[[int], bool]
) -> list[int]:
    """Take each line that `joins` the forest, and whose false flow the meters tell apart."""
    basis, chosen = unseen_basis(observability.network, observability, order), dict[int, None]()
    assert isinstance(basis, DualBasis)
    for line in order:
        is_held = basis.holds[line]
        stand_ins = [k for k in basis.replacements(line) if k not in chosen] if is_held else []
        if (stand_ins or not is_held) and joins(line):
            basis.exchange([line], stand_ins[:1])
            chosen[line] = None
    return list(chosen)


def _keeping_connected(
    network: Network, order: list[int], joins: Callable[[int], bool]
) -> list[int]:
    """Take each line that `joins` the forest, and keeps the rest of the grid connected.

    Connectivity without each line in turn comes from halving the order, with a union-find that
    can undo: O(l log² l) in all.
    """
    tail, head = network.from_index.tolist(), network.to_index.tolist()
    parent, size = list(range(network.nodes)), [1] * network.nodes
    chosen = dict[int, None]()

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
            if root(ends[0]) == root(ends[1]) and joins(lines[0]):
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
