"""Whether the passive network of one time step can be that of another."""

from pp_switching.adapters.pandapower.tables import Net
from pp_switching.core.values import same

# `read_network` reads nothing of these. Whatever is not listed counts as a part of the network.
_TABLES = ("load", "sgen", "storage", "dcline", "motor", "ward", "xward", "shunt", "poly_cost", "pwl_cost")
_SLACK_TABLES = ("gen", "ext_grid")
_SLACK_COLUMNS = ("p_mw", "min_p_mw", "max_p_mw", "scaling")


def same_network(first: Net, second: Net) -> bool:
    """For two nets from one template, which have the same rows and share the tables without a profile."""
    return first.keys() == second.keys() and all(
        first[name] is second[name] or _same_part(first, second, name) for name in first
    )


def _same_part(first: Net, second: Net, name: str) -> bool:
    one, other = first[name], second[name]
    if name not in (*_TABLES, *_SLACK_TABLES):
        return same(one, other)
    if not (one.index.equals(other.index) and one.columns.equals(other.columns)):
        return False
    return name in _TABLES or all(
        same(one[column], other[column]) for column in one if column not in _SLACK_COLUMNS
    )
