"""A result in the host's AC power flow, beside the unswitched grid."""

from dataclasses import replace
from typing import Any

from pp_switching.errors import InputError
from pp_switching.operation.origin import Origin
from pp_switching.result import Result
from pp_switching.results.ac_check import AcCheck, AcVerifier
from pp_switching.runtime.quiet import keeping_warning_filters


@keeping_warning_filters()
def check_ac(
    net: Any,
    result: Result,
    *,
    loading_tolerance: float = 0.0,
    voltage_tolerance: float = 0.0,
    reoptimize: bool = False,
    ac_limit: str | None = None,
    **power_flow_options: Any,
) -> AcCheck:
    """Runs the host's AC power flow on copies of the network, unswitched and switched.

    Each side has its own best dispatch under the result's options. Where the unswitched grid has none, it
    takes the result's.

    Args:
        net: The network that was solved, before or after `apply`. It stays as it is.
        result: From `run_ots` or `evaluate`.
        loading_tolerance: Percentage points by which a loading may pass its limit.
        voltage_tolerance: The same for a voltage, per unit.
        reoptimize: Also solve the AC OPF of both topologies, which gives the true savings, `ac_savings`.
        ac_limit: For that, as in `run_ots`.
        **power_flow_options: For ``pandapower.runpp`` or PyPSA's ``n.pf``, such as `enforce_q_lims`.
    """
    settings = {"loading_tolerance": loading_tolerance, "voltage_tolerance": voltage_tolerance}
    if ac_limit is not None and not reoptimize:
        raise InputError("ac_limit belongs to reoptimize=True. Pass that, or leave ac_limit out.")
    origin = Origin(net, result)
    verifier = AcVerifier(origin.net, settings | power_flow_options, origin.pricer, origin.unswitched())
    check = verifier.check(result)
    return (
        replace(check, summary=check.summary.assign(ac_cost=origin.ac_costs(ac_limit)))
        if reoptimize
        else check
    )
