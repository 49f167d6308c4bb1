"""The package's DC scan of single outages, for tests that have only a graph."""

import numpy as np

from pp_switching.contingency.dc import Scan
from pp_switching.contingency.losses import Contingencies
from pp_switching.core.grid import Grid
from pp_switching.core.limits import Contingency


def scan_of(factors, outages):
    graph = factors.graph
    ends = graph.from_node, graph.to_node
    grid = Grid.of_branches(graph.node_count, *ends, factors.base.given_susceptance, factors.closed)
    return Scan(Contingencies.of([Contingency((), (int(lost),)) for lost in outages], grid), 0, factors)


def flows_after(factors, outages, flow):
    return [row for block in scan_of(factors, outages).flows(flow, np.zeros(0)) for row in block.flow]
