"""Where the maps put nodes and branches. On the interactive one, the pointer must reach each of them."""

from collections import defaultdict
from collections.abc import Callable

import networkx as nx
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from pp_switching.core.grid import Floats, Ints

_MOST_FOR_SPRINGS = 700
_MDS_PIVOTS = 60
_Refine = Callable[[Floats, sparse.csr_array], Floats]
_SAME_PLACE = 1e-5  # of the map's extent
_PIVOTS, _ROUNDS = 40, 60
_NEIGHBOURS, _ROOM = 8, 1.0


def unsplit(data: xr.Dataset) -> xr.Dataset:
    """With both busbars of each station on one node again, as they stand in one place."""
    if "busbar" not in data.dims:
        return data
    origin = dict(zip(data["busbar_node"].to_numpy(), data["busbar_origin"].to_numpy(), strict=True))
    ends = {
        end: ("branch", [origin.get(node, node) for node in data[end].to_numpy()])
        for end in ("from_node", "to_node")
    }
    return data.assign_coords(ends).assign_coords(node=data["unsplit_node"].variable)


def node_positions(
    data: xr.Dataset, ends: Ints | None = None, refine: _Refine | None = None
) -> tuple[Floats, float, str]:
    """(N, 2) positions, how much longer a unit of y is than one of x, and a note if they are not geographic.

    They are the network's own coordinates if most nodes have them. The rest go between their neighbours.
    The (2, K) `ends` replace those of the branches, and `refine` improves the rough layout of a large grid.
    """
    node = data["node"].to_numpy()
    ends = np.array([data["from_node"], data["to_node"]], dtype=int) if ends is None else ends
    count = int(np.concatenate([node, *ends]).max()) + 1
    adjacency = sparse.csr_array((np.ones(len(ends[0])), tuple(ends)), shape=(count, count))
    adjacency = ((adjacency + adjacency.T) > 0).astype(float)
    given = np.column_stack([data["x"], data["y"]])
    usable = (node >= 0) & np.isfinite(given).all(axis=1)
    position = np.full((count, 2), np.nan)
    position[node[usable]] = given[usable]
    known = np.isfinite(position[:, 0])
    if 2 * known.sum() < count or len(np.unique(position[known], axis=0)) < 2:
        return _automatic(adjacency, refine), 1.0, "Not geographic: laid out by connections alone"
    while (reached := ~known & ((neighbours := adjacency @ known) > 0)).any():
        position[reached] = (adjacency @ np.nan_to_num(position))[reached] / neighbours[reached, None]
        known |= reached
    position[~known] = np.nanmin(position, axis=0)
    longitude, latitude = np.abs(position).T
    # Drawings in plain units start near the origin; a grid in degrees seldom lies there.
    if longitude.max() <= 180 and latitude.min() > 20 and latitude.max() < 75:
        return position, 1 / np.cos(np.radians(latitude.mean())), ""
    return position, 1.0, "The network's own coordinates, perhaps not geographic"


def _automatic(adjacency: sparse.csr_array, refine: _Refine | None) -> Floats:
    """Distances follow the number of branches between nodes: pivot MDS, refined where the grid is small."""
    count = adjacency.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    is_small = count <= _MOST_FOR_SPRINGS
    pivots = np.arange(count) if is_small else np.linspace(0, count - 1, _MDS_PIVOTS).astype(int)
    hops = csgraph.shortest_path(adjacency, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    squares = hops**2 - (hops**2).mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    position = vectors[:, :2] * np.sqrt(sizes[:2])
    if not is_small:
        return position if refine is None else refine(position, adjacency)
    position += np.random.default_rng(0).normal(0, 0.05, position.shape)  # twins start apart
    distances = {node: dict(enumerate(row)) for node, row in enumerate(hops)}
    placed = nx.kamada_kawai_layout(nx.empty_graph(count), distances, dict(enumerate(position)))
    return np.array([placed[node] for node in range(count)])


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
    node, other = near.row[near.row != near.col], near.col[near.row != near.col]
    hops = np.where(near.data[near.row != near.col] >= 2, 1.0, 2.0)
    weight = hops**-4
    pivots = rng.choice(count, min(_PIVOTS, count), replace=False)
    far = csgraph.shortest_path(adjacency, unweighted=True, indices=pivots).T
    far[np.isinf(far)] = far[np.isfinite(far)].max() + 2
    far_weight = np.divide(0.1, far**2, out=np.zeros_like(far), where=far > 0)
    total = np.bincount(node, weight, count) + far_weight.sum(axis=1) + 0.1

    def unit(offset: np.ndarray) -> np.ndarray:
        return offset / (np.abs(offset) + 1e-12)

    z = _complex(position)
    z *= far.mean() / (np.abs(z[:, None] - z[pivots]).mean() + 1e-12)
    z += _complex(rng.normal(0, 0.3, position.shape))
    room = _ROOM * min(1.0, far.mean() * np.sqrt(3 / count))  # what each would get of an evenly filled map
    for _ in range(_ROUNDS):
        pull = weight * (z[other] + hops * room * unit(z[node] - z[other]) - z[node])
        step = np.bincount(node, pull.real, count) + 1j * np.bincount(node, pull.imag, count)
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
