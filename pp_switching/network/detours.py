"""How long the shortest way round an open branch can become when other branches open too."""

import heapq
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_switching.core.grid import Flags, Floats
from pp_switching.network.graph import Graph

Path = tuple[float, int]  # its length, and its branches as the bits of an integer

# A step is the time to look at one known path. Counting steps, not seconds, keeps the result repeatable.
_STEPS_PER_CASE, _STEPS_PER_NODE, _NODES_NEARBY = 60, 15, 150


def longest_simple_path(graph: Graph, usable: Flags, length: Floats) -> Floats:
    """(K,) an upper limit on every loop-free detour round each branch.

    A detour stays within its mesh and is a forest there, so the heaviest spanning tree is no shorter.
    """
    meshed = usable & ~graph.bridges(usable)
    mesh = graph.islands(meshed)
    order = np.flatnonzero(meshed)[np.argsort(-length[meshed], kind="stable")]
    ends = np.sort([graph.from_node[order], graph.to_node[order]], axis=0)
    ranks = np.unique(ends[0].astype(np.int64) * graph.node_count + ends[1], return_index=True)[1]
    ranked = sparse.csr_array(
        (ranks + 1.0, tuple(ends[:, ranks].astype(np.int32))), shape=(graph.node_count,) * 2
    )
    tree = order[csgraph.minimum_spanning_tree(ranked).data.astype(int) - 1]
    heaviest = np.bincount(mesh[graph.from_node[tree]], length[tree], graph.node_count).astype(float)
    return heaviest[mesh[graph.from_node]]


class Detours:
    """Worst-case shortest paths. `length` is (2, K), from-to and to-from, and never negative."""

    def __init__(self, graph: Graph, usable: Flags, removable: Flags, length: Floats) -> None:
        self._neighbours: list[list[tuple[int, float, int]]] = [[] for _ in range(graph.node_count)]
        for branch in np.flatnonzero(usable).tolist():
            start, end = int(graph.from_node[branch]), int(graph.to_node[branch])
            self._neighbours[start].append((end, float(length[0, branch]), 1 << branch))
            self._neighbours[end].append((start, float(length[1, branch]), 1 << branch))
        self._removable = sum(1 << branch for branch in np.flatnonzero(removable).tolist())

    def shortest(self, start: int, end: int, without: int) -> Path | None:
        heap, settled = [(0.0, start, 0)], set()
        while heap:
            distance, node, branches = heapq.heappop(heap)
            if node == end:
                return distance, branches
            if node not in settled:
                settled.add(node)
                for other, length, bit in self._neighbours[node]:
                    if other not in settled and not bit & without:
                        heapq.heappush(heap, (distance + length, other, branches | bit))
        return None

    def through_fixed(self, start: int, end: int) -> float:
        path = self.shortest(start, end, self._removable)
        return math.inf if path is None else path[0]

    def worst(self, start: int, end: int, branch: int, removals: int, patience: int) -> float:
        """The longest that the shortest path avoiding `branch` gets when up to `removals` more are removed.

        Removals that disconnect the ends do not count. Gives inf if `patience` steps do not settle it.
        """
        known: list[int] = []
        longest, cases = 0.0, [(1 << branch, self._removable, removals)]
        while cases and patience > 0:
            patience -= _STEPS_PER_CASE + len(known)
            removed, removable, left = cases.pop()
            intact = sorted((path & removable for path in known if not path & removed), key=int.bit_count)
            if _disjoint_count(intact) > left:
                continue
            if not intact:
                patience -= _STEPS_PER_NODE * min(len(self._neighbours), _NODES_NEARBY)
                if (found := self.shortest(start, end, removed)) is None:
                    continue
                longest = max(longest, found[0])
                known.append(found[1])
                intact = [found[1] & removable]
            # A longer detour needs a cut in this path: branch on which of its branches is the first to go.
            path = intact[0] if left else 0
            while path:
                bit = path & -path
                path, removable = path ^ bit, removable ^ bit
                cases.append((removed | bit, removable, left - 1))
        return math.inf if cases else longest


def _disjoint_count(paths: list[int]) -> int:
    used = count = 0
    for path in paths:
        if not path & used:
            used, count = used | path, count + 1
    return count
