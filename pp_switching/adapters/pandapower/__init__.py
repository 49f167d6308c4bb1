"""pandapower as a `Host`: read a net, build its dispatch model, write results back, apply a result."""

from pp_switching.adapters.pandapower.adapter import read
from pp_switching.adapters.pandapower.power_flow import ac_power_flow, as_solved, limits
from pp_switching.adapters.pandapower.runs import as_host_error, copy_network, mark_failed
from pp_switching.adapters.pandapower.series import read_timeline
from pp_switching.adapters.pandapower.setpoints import apply
from pp_switching.adapters.pandapower.starts import previous_topology
from pp_switching.adapters.pandapower.variants import input_tables, lift_limits, scale_costs, scale_loads

NAME = "pandapower"
