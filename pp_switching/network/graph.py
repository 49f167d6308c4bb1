"""Islands and cuts of a grid. `closed` is always a (K,) mask of the branches that conduct."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pp_switching.core.grid import Flags, Ints

_MOST_OPENED = 16  # each takes one of the 64 bits of a label


@dataclass(frozen=True, eq=False)
class Graph:
    node_count: int
    from_node: Ints
    to_node: Ints

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(K, N): +1 at the from end, -1 at the to end."""
        count = len(self.from_node)
        ends = np.column_stack([self.from_node, self.to_node]).ravel()
        rows = np.repeat(np.arange(count), 2)
        return sparse.csr_array((np.tile([1.0, -1.0], count), (rows, ends)), shape=(count, self.node_count))

    @cached_property
    def _by_from_node(self) -> Ints:
        return np.argsort(self.from_node, kind="stable")

    def _adjacency(self, closed: Flags) -> sparse.csr_array:
        kept = self._by_from_node[closed[self._by_from_node]]
        starts = np.searchsorted(self.from_node[kept], np.arange(self.node_count + 1))
        arrays = (np.ones(len(kept)), self.to_node[kept].astype(np.int32), starts.astype(np.int32))
        return sparse.csr_array(arrays, shape=(self.node_count,) * 2)

    def islands(self, closed: Flags) -> Ints:
        """(N,) island numbers, counted in the order of their first nodes."""
        return csgraph.connected_components(self._adjacency(closed), directed=False)[1]

    def island_count(self, closed: Flags) -> int:
        """With few branches open, `cut_classes` that are known already tell that sooner than a search."""
        if len(opened := np.flatnonzero(~closed)) > _MOST_OPENED or "_all_closed" not in vars(self):
            return int(self.islands(closed).max(initial=-1)) + 1
        return self._fewest_islands + added_islands(self._all_closed[opened])

    @cached_property
    def _fewest_islands(self) -> int:
        return int(self.islands(np.ones(len(self.from_node), dtype=bool)).max(initial=-1)) + 1

    def hops_to_nodes(self, nodes: Ints, most: float = np.inf) -> np.ndarray:
        """(N,) how many branches lie between each node and the nearest given one; inf beyond `most`."""
        return csgraph.dijkstra(self._whole, indices=nodes, unweighted=True, limit=most, min_only=True)

    def hops_from(self, nodes: Ints) -> np.ndarray:
        """(K,) the same for each branch."""
        hops = self.hops_to_nodes(nodes)
        return np.minimum(hops[self.from_node], hops[self.to_node])

    @cached_property
    def _whole(self) -> sparse.csr_array:
        one_way = self._adjacency(np.ones(len(self.from_node), dtype=bool))
        return sparse.csr_array(one_way + one_way.T)

    def cut_classes(self, closed: Flags) -> np.ndarray:
        """(K,) labels: 0 for a bridge or an open branch, and equal for two that together cut the grid.

        Each loop gets a random 64-bit word, and a branch the XOR of the loops through it. Two branches form
        a cut exactly when they lie on the same loops; a false match has a chance of 2**-48 at most.
        """
        if len(opened := np.flatnonzero(~closed)) > _MOST_OPENED:
            return self._loop_labels(closed)
        labels = self._all_closed.copy()
        for branch in opened.tolist():
            # One of the loops through it is added to the others, and is then given up.
            if word := int(labels[branch]):
                labels ^= (labels & np.uint64(word & -word) != 0) * np.uint64(word)
        return labels

    @cached_property
    def _all_closed(self) -> np.ndarray:
        return self._loop_labels(np.ones(len(self.from_node), dtype=bool))

    def _loop_labels(self, closed: Flags) -> np.ndarray:
        words = np.random.default_rng(0).integers(1, 2**64, len(closed), dtype=np.uint64)
        root = list(range(self.node_count))
        neighbours: list[list[tuple[int, int]]] = [[] for _ in root]
        parity = [0] * self.node_count
        labels = [0] * len(closed)
        for branch, one, other, word in zip(
            np.flatnonzero(closed).tolist(),
            self.from_node[closed].tolist(),
            self.to_node[closed].tolist(),
            words[closed].tolist(),
            strict=True,
        ):
            first, second = _find(root, one), _find(root, other)
            if first == second:
                labels[branch] = word
                parity[one] ^= word
                parity[other] ^= word
            else:
                root[first] = second
                neighbours[one].append((other, branch))
                neighbours[other].append((one, branch))
        order = [(node, node, -1) for node, top in enumerate(root) if node == top]
        for node, _, arrived_by in order:
            order.extend((child, node, branch) for child, branch in neighbours[node] if branch != arrived_by)
        for node, parent, branch in reversed(order):
            if branch >= 0:
                labels[branch] = parity[node]
                parity[parent] ^= parity[node]
        return np.array(labels, dtype=np.uint64)

    @cached_property
    def meshed(self) -> Flags:
        """(K,) the branches that lie in a loop when all are closed."""
        return ~self.bridges(np.ones(len(self.from_node), dtype=bool))

    def ties(self, closed: Flags, usable: Flags) -> Ints:
        """The fewest `usable` branches that join the islands again."""
        island, ties = self.islands(closed), []
        for branch in np.flatnonzero(usable & (island[self.from_node] != island[self.to_node])).tolist():
            one, other = island[self.from_node[branch]], island[self.to_node[branch]]
            if one != other:
                ties.append(branch)
                island[island == one] = other
        return np.array(ties, dtype=int)

    def bridges(self, closed: Flags) -> Flags:
        return closed & (self.cut_classes(closed) == 0)

    def beyond_bridges(self, closed: Flags) -> Iterator[tuple[int, Ints]]:
        """Each bridge with the nodes on one side of it, which are consecutive in a depth-first order."""
        count, roots = self.node_count, np.unique(self.islands(closed), return_index=True)[1]
        ends = (
            np.append(self.from_node[closed], np.full(len(roots), count)),
            np.append(self.to_node[closed], roots),
        )
        joined = sparse.csr_array((np.ones(len(ends[0])), np.array(ends, np.int32)), shape=(count + 1,) * 2)
        order, parent = csgraph.depth_first_order(joined, count, directed=False)
        position, size, parents = np.argsort(order), [1] * (count + 1), parent.tolist()
        for node in order[:0:-1].tolist():
            size[parents[node]] += size[node]
        for bridge in np.flatnonzero(self.bridges(closed)).tolist():
            child = max(self.from_node[bridge], self.to_node[bridge], key=position.__getitem__)
            yield bridge, order[position[child] : position[child] + size[child]].astype(int)


def added_islands(labels: np.ndarray) -> int:
    """By the loss of some branches: so many of their `Graph.cut_classes` are XORs of the others."""
    basis: list[int] = []
    for label in labels.tolist():
        for word in basis:
            label = min(label, label ^ word)
        basis += [label] * bool(label)
    return len(labels) - len(basis)


def _find(root: list[int], node: int) -> int:
    while root[node] != node:
        root[node] = root[root[node]]
        node = root[node]
    return node
