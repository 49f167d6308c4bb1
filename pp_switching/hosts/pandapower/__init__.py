"""pandapower nets: read them, build their dispatch model, write results back, apply a result."""

from pp_switching.hosts.pandapower.adapter import read
from pp_switching.hosts.pandapower.runs import as_host_error, copy_network, mark_failed, previous_topology
from pp_switching.hosts.pandapower.setpoints import apply

__all__ = ["apply", "as_host_error", "copy_network", "mark_failed", "previous_topology", "read"]
