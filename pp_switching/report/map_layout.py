"""Where the interactive map puts nodes and branches, so that the pointer can reach each of them."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from pp_switching.core.grid import Floats, Ints

_SAME_PLACE = 1e-5  # of the map's extent
_PIVOTS, _ROUNDS = 40, 60
_NEIGHBOURS, _ROOM = 8, 1.0


def _complex(points: Floats) -> np.ndarray:
    return points[:, 0] + 1j * points[:, 1]


def _real(points: np.ndarray) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def untangled(position: Floats, adjacency: sparse.csr_array) -> Floats:
    """Refines the pivot MDS of a large grid, which puts whole neighbourhoods on one spot.

    This is stress majorisation with few terms: each node keeps its distance in hops to the nodes within two
    hops and to some pivots, and moves away from any node that comes too close.
    """
    count, rng = len(position), np.random.default_rng(0)
    near = sparse.coo_array(2 * adjacency + ((adjacency @ adjacency) > 0))
    own, other = near.row[near.row != near.col], near.col[near.row != near.col]
    hops = np.where(near.data[near.row != near.col] >= 2, 1.0, 2.0)
    weight = hops**-4
    pivots = rng.choice(count, min(_PIVOTS, count), replace=False)
    far = csgraph.shortest_path(adjacency, unweighted=True, indices=pivots).T
    far[np.isinf(far)] = far[np.isfinite(far)].max() + 2
    far_weight = np.divide(0.1, far**2, out=np.zeros_like(far), where=far > 0)
    total = np.bincount(own, weight, count) + far_weight.sum(axis=1) + 0.1

    def unit(offset: np.ndarray) -> np.ndarray:
        return offset / (np.abs(offset) + 1e-12)

    z = _complex(position)
    z *= far.mean() / (np.abs(z[:, None] - z[pivots]).mean() + 1e-12)
    z += _complex(rng.normal(0, 0.3, position.shape))
    room = _ROOM * min(1.0, far.mean() * np.sqrt(3 / count))  # what each would get of an evenly filled map
    for _ in range(_ROUNDS):
        pull = weight * (z[other] + hops * room * unit(z[own] - z[other]) - z[own])
        step = np.bincount(own, pull.real, count) + 1j * np.bincount(own, pull.imag, count)
        offset = z[:, None] - z[pivots]
        step += (far_weight * (far * unit(offset) - offset)).sum(axis=1)
        gap, nearest = KDTree(points := _real(z)).query(points, _NEIGHBOURS + 1)
        push = (np.maximum(room - gap, 0) * unit(z[:, None] - z[nearest])).sum(axis=1)
        z += step / total + 0.3 * push
    return _real(z)


def fanned_out(points: Floats, fixed: int = 0, share: float = 0.25) -> Floats:
    """Points at one place go on a ring, a `share` of the way to the next place. The first `fixed` stay."""
    extent = np.ptp(points, axis=0).max() or 1.0
    pairs = KDTree(points).query_pairs(_SAME_PLACE * extent, output_type="ndarray")
    if not len(pairs):
        return points
    together = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    place = csgraph.connected_components(together, directed=False)[1]
    _, first, size = np.unique(place, return_index=True, return_counts=True)
    gap = KDTree(points[first]).query(points[first], 2)[0][:, 1]
    radius = share * np.clip(gap, 100 * _SAME_PLACE * extent, 0.15 * extent)
    rank = pd.Series(place).groupby(place).cumcount().to_numpy()
    moves = (size[place] > 1) & (np.arange(len(points)) >= fixed)
    return points + _real(moves * radius[place] * np.exp(2j * np.pi * rank / size[place] + 0.4j))


def routes(position: Floats, ends: Ints) -> Floats:
    """(K, 3, 2) each branch's start, middle and end, from its (K, 2) nodes. Parallel branches bend apart."""
    low, high = np.sort(ends, axis=1).T
    parallel = pd.Series(low).groupby([low, high])
    count = parallel.transform("size").to_numpy()
    lane = parallel.cumcount().to_numpy() - (count - 1) / 2
    z = _complex(position)
    along = z[high] - z[low]
    length = np.abs(along)
    usual = np.median(length[length > 0]) if length.any() else 1.0
    width = np.minimum(length, 1.5 * usual) * np.minimum(0.18, 0.6 / count)
    middle = _real(z[low] + along / 2 + 1j * lane * width * along / np.where(length > 0, length, 1.0))
    # A middle can still fall on a bus, or on that of a branch which crosses it.
    middle = fanned_out(np.vstack([position, middle]), fixed=len(position))[len(position) :]
    return np.stack([position[ends[:, 0]], middle, position[ends[:, 1]]], axis=1)


def walks(ends: Ints) -> list[list[tuple[int, bool]]]:
    """For each connected part, a walk over all its branches: (branch, whether from its first node).

    It goes depth first, and back along the same branches where it is stuck.
    """
    exits: defaultdict[int, list[tuple[int, bool]]] = defaultdict(list)
    nodes, is_walked, found = ends.tolist(), [False] * len(ends), []
    for branch, (start, end) in enumerate(nodes):
        exits[start].append((branch, True))
        exits[end].append((branch, False))
    for node in list(exits):
        walk: list[tuple[int, bool]] = []
        way_back: list[tuple[int, bool]] = []
        length = 0  # up to the last new branch
        while exits[node] or way_back:
            if not exits[node]:
                branch, forward = way_back.pop()
            else:
                branch, forward = exits[node].pop()
                if is_walked[branch]:
                    continue
                is_walked[branch], length = True, len(walk) + 1
                way_back.append((branch, not forward))
            walk.append((branch, forward))
            node = nodes[branch][forward]
        found += [walk[:length]] * (length > 0)
    return found
