"""PyPSA networks: PyPSA's own model without its voltage law, and results in PyPSA's tables."""

from pp_switching.hosts.pypsa.adapter import read
from pp_switching.hosts.pypsa.applying import apply
from pp_switching.hosts.pypsa.initial_conditions import carry_over
from pp_switching.hosts.pypsa.network import as_host_error, copy_network
from pp_switching.hosts.pypsa.summary import mark_failed, previous_topology

__all__ = [
    "apply",
    "as_host_error",
    "carry_over",
    "copy_network",
    "mark_failed",
    "previous_topology",
    "read",
]
