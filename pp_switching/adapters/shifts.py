"""Phase shifts that differ by full turns.

330 and -30 degrees are the same shift in the grid, but a linear power flow sees 360 degrees between them,
and drives a huge flow round any loop that holds both.
"""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph, csr_array

from pp_switching.core.grid import Floats, Ints


def surplus_turns(from_node: Ints, to_node: Ints, degrees: Floats, rank: Ints | None = None) -> Floats:
    """(S, K) multiples of 360 to take from (S, K) shifts, so that loops add up to at most half a turn.

    They fall on the branches outside a spanning tree. The tree takes the lowest `rank` first, and within a
    rank the smallest shifts.
    """
    surplus = np.zeros_like(degrees)
    if not degrees.size or np.abs(degrees).sum(axis=1).max() <= 180:
        return surplus
    size = np.abs(degrees).max(axis=0)
    order = np.lexsort((size, np.zeros(len(size)) if rank is None else rank))
    root = max(from_node.max(), to_node.max()) + 1  # joined to one node of each island
    joined = DisjointSet(range(root))
    ends = list(zip(from_node.tolist(), to_node.tolist(), strict=True))
    tree = {ends[branch]: branch for branch in order.tolist() if joined.merge(*ends[branch])}
    pairs = np.array([*tree, *((root, min(island)) for island in joined.subsets())])
    links = csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(root + 1, root + 1))
    nodes, parents = csgraph.breadth_first_order(links, root, directed=False)

    angle = np.zeros((root + 1, len(degrees)))  # with no flow in the tree
    for node, parent in zip(nodes[1:].tolist(), parents[nodes[1:]].tolist(), strict=True):
        if (parent, node) in tree:
            angle[node] = angle[parent] - degrees[:, tree[parent, node]]
        elif parent != root:
            angle[node] = angle[parent] + degrees[:, tree[node, parent]]
    round_the_loop = degrees - (angle[from_node] - angle[to_node]).T
    # Exactly half a turn has no better reading, and stays as it is.
    return 360 * np.sign(round_the_loop) * np.ceil(np.abs(round_the_loop) / 360 - 0.5 - 1e-9) + 0.0


def in_same_turn(angle_range: Floats, degrees: Floats) -> Floats:
    """(2, K) limits in rad on the angle across a branch, moved by full turns towards its (K,) shift."""
    is_bounded = np.isfinite(angle_range).all(axis=0)
    middle = np.where(is_bounded, angle_range, np.radians(degrees)).mean(axis=0)
    return angle_range + 2 * np.pi * np.round((np.radians(degrees) - middle) / (2 * np.pi))


def full_turn_warning(branches: str, solver: str) -> str:
    return (
        f"{branches}: the phase shifts round a loop through it add up to more than 180 degrees, so full "
        f"turns of 360 degrees were taken out of its shift, as they make no difference in the grid. {solver} "
        "counts them and gives other flows. Write equal shifts the same way, such as -30 for 330, "
        "or call apply, which does so."
    )
