"""Z of a factorised topology: the angle across each branch per MW of each of the J `Transfers`.

It is never held whole. Any part is solved when it is asked for, by the transfers or, as the matrix is
symmetric, by the branches, whichever are fewer.
"""

import numpy as np

from pp_switching.contingency.losses import Losses
from pp_switching.core.grid import Floats, Ints
from pp_switching.network.factorisation import Factorisation

_AT_ONCE = 32  # right-hand sides


def blocks(numbers: Ints, size: int) -> list[Ints]:
    return [numbers[start : start + max(size, 1)] for start in range(0, len(numbers), max(size, 1))]


class Sensitivities:
    """It is kept on the `base` that its methods are given, and for its `Losses`, so it refers to neither."""

    def __init__(self, losses: Losses, base: Factorisation, port_node: Ints) -> None:
        transfers, graph, shares = losses.transfers, base.graph, losses.shares
        self._branch, self._takers, self._shares = transfers.branch, port_node[losses.takers], shares
        # One slack is the end of a transfer like any other node. Several get a row of their own.
        is_spread = ((shares != 0) & (shares != 1)).any(axis=1) | (np.count_nonzero(shares, axis=1) > 1)
        self._spread = np.where(is_spread, np.arange(len(shares)), 0)[losses.share_row]
        nowhere = base.anchors[:1]  # its angle is 0
        slack = np.append(self._takers, nowhere)[
            np.column_stack([(shares == 1) & ~is_spread[:, None], np.ones(len(shares), bool)]).argmax(axis=1)
        ]
        ends = np.array([np.append(nodes, nowhere) for nodes in (graph.from_node, graph.to_node)])
        ends = ends[:, transfers.branch]
        start = np.where(transfers.side, ends[1], ends[0])
        start = np.where(transfers.port >= 0, np.append(port_node, 0)[transfers.port], start)
        self._pairs = np.array([start, np.where(transfers.removes, ends[1], slack[losses.share_row])])
        # A coupler's transaction is an angle across it, unless other couplers tie its ends anyway.
        across = transfers.removes & ~np.append(base.in_loop, False)[transfers.branch]
        self._pairs[:, across] = base.pairs[:, transfers.branch[across]]
        self._to_slacks, self._is_solved = (
            np.empty((len(shares), len(base.closed))),
            np.arange(len(shares)) == 0,
        )

    @property
    def nodes(self) -> tuple[Ints, Ints]:
        """Where the transfers inject."""
        return self._pairs, self._takers

    @property
    def numbers_held(self) -> int:
        return self._pairs.size + self._to_slacks.size

    def table(self, base: Factorisation, columns: Ints, branches: Ints) -> Floats:
        """(columns, branches)"""
        sent, read = self._pairs.take(columns, axis=1), base.pairs.take(branches, axis=1)
        if len(branches) < len(columns):
            table = base.triangles.table(sent, read)
        else:
            table = base.triangles.table(read, sent, transposed=True)
        if (spread := self._spread[columns]).any():
            from pp_switching.contingency.kernels import subtract_rows

            for rows in blocks(np.unique(spread[~self._is_solved[spread]]), _AT_ONCE):
                angles = base.solve(
                    np.array([np.bincount(self._takers, row, base.size) for row in self._shares[rows]])
                )
                self._to_slacks[rows] = angles.take(base.starts, axis=1) - angles.take(base.ends, axis=1)
                self._is_solved[rows] = True
            subtract_rows(table, self._to_slacks, spread, branches.astype(int))
        return table

    def coupling(self, base: Factorisation, group: Ints) -> Floats:
        """(n, L, L) for the (n, L) transfers of n contingencies: across each one's branch per MW of each."""
        size, parts = group.shape[1], []
        for part in blocks(group, _AT_ONCE // size):
            table, own = self.table(base, part.ravel(), self._branch[part.ravel()]), np.arange(len(part))
            parts.append(table.reshape(len(part), size, len(part), size)[own, :, own].mT)
        return np.concatenate(parts)

    def along(self, angles: Floats, columns: Ints, rows: Ints | None = None) -> Floats:
        """(n, X) `angles` times the injections of transfers: (n, columns), or in pairs with the `rows`."""
        start, end = self._pairs.take(columns, axis=1)
        if rows is None:
            product = np.subtract(angles.take(start, axis=1), angles.take(end, axis=1))
        else:
            product = angles[rows, start] - angles[rows, end]
        if len(places := np.flatnonzero(spread := self._spread[columns])):
            used, which = np.unique(spread[places], return_inverse=True)
            at_slacks = angles[:, self._takers] @ self._shares[used].T
            product[..., places] -= at_slacks[slice(None) if rows is None else rows[places], which]
        return product
