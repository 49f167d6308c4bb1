"""pandapower as a `Host`: read a net, build its dispatch model, write results back, apply a result."""

from pp_switching.hosts.pandapower.adapter import read
from pp_switching.hosts.pandapower.power_flow import ac_power_flow, as_solved, limits
from pp_switching.hosts.pandapower.runs import as_host_error, copy_network, mark_failed
from pp_switching.hosts.pandapower.series import read_timeline
from pp_switching.hosts.pandapower.setpoints import apply
from pp_switching.hosts.pandapower.starts import previous_topology
from pp_switching.hosts.pandapower.variants import input_tables, lift_limits, scale_costs, scale_loads

NAME = "pandapower"
