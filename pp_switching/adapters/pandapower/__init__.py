"""pandapower as a `Host`: read a net, build its dispatch model, write results back, apply a result."""

from pp_switching.adapters.pandapower.adapter import as_host_error, mark_failed, read
from pp_switching.adapters.pandapower.expiry import expire_loaded_results
from pp_switching.adapters.pandapower.inputs import copy_network
from pp_switching.adapters.pandapower.power_flow import ac_power_flow, as_solved, limits
from pp_switching.adapters.pandapower.reverting import applied_tables, journal_holder, restore
from pp_switching.adapters.pandapower.series import previous_topology, read_timeline
from pp_switching.adapters.pandapower.setpoints import apply
from pp_switching.adapters.pandapower.variants import input_tables, lift_limits, scale_costs, scale_loads

NAME = "pandapower"
