"""PyPSA as a `Host`: PyPSA's own model without its voltage law, and results in PyPSA's tables."""

from pp_switching.adapters.pypsa.adapter import read
from pp_switching.adapters.pypsa.applying import apply
from pp_switching.adapters.pypsa.expiry import expire_loaded_results
from pp_switching.adapters.pypsa.initial_conditions import carry_over
from pp_switching.adapters.pypsa.network import as_host_error, copy_network
from pp_switching.adapters.pypsa.power_flow import ac_power_flow, as_solved, limits
from pp_switching.adapters.pypsa.reverting import applied_tables, journal_holder, restore
from pp_switching.adapters.pypsa.series import read_timeline
from pp_switching.adapters.pypsa.summary import mark_failed, previous_topology
from pp_switching.adapters.pypsa.variants import input_tables, lift_limits, scale_costs, scale_loads

NAME = "pypsa"
