"""Where a map puts the nodes."""

from collections.abc import Callable

import networkx as nx
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse import csgraph

from pp_switching.core.grid import Floats, Ints

_MOST_FOR_SPRINGS = 700
_PIVOTS = 60
_Refine = Callable[[Floats, sparse.csr_array], Floats]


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
) -> tuple[Floats, float]:
    """(N, 2) positions, and how much longer a unit of y is than one of x.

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
        return _automatic(adjacency, refine), 1.0
    while (reached := ~known & ((neighbours := adjacency @ known) > 0)).any():
        position[reached] = (adjacency @ np.nan_to_num(position))[reached] / neighbours[reached, None]
        known |= reached
    position[~known] = np.nanmin(position, axis=0)
    longitude, latitude = np.abs(position).T
    # Drawings in plain units start near the origin; a grid in degrees seldom lies there.
    is_geographic = longitude.max() <= 180 and latitude.min() > 20 and latitude.max() < 75
    return position, 1 / np.cos(np.radians(latitude.mean())) if is_geographic else 1.0


def _automatic(adjacency: sparse.csr_array, refine: _Refine | None) -> Floats:
    """Distances follow the number of branches between nodes: pivot MDS, refined where the grid is small."""
    count = adjacency.shape[0]
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    is_small = count <= _MOST_FOR_SPRINGS
    pivots = np.arange(count) if is_small else np.linspace(0, count - 1, _PIVOTS).astype(int)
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
