"""Single measurements in AC. See `measure`."""

import time

import grids
import measure
import numpy as np

import pp_switching as pps

LIMITS = {"network_angle_limits": True}
AC = LIMITS | {"power_flow": "ac", "ac_limit": "power"}
_RUNOPP_BUSES = 2000


def _ac_cost(name, opened):
    try:
        return pps.evaluate(grids.network(name), opened, time_limit=None, **AC).cost
    except (pps.NoSolutionError, pps.InfeasibleError):
        return None


def in_dc(name, options):
    """The AC OPF of the topology that a DC run returns."""
    measure.ready()
    try:
        result = pps.run_ots(grids.network(name), **LIMITS, **options)
    except pps.NoSolutionError:
        return None
    return _ac_cost(name, result.opened)


def in_ac(name, options):
    """The answer is applied, and pandapower's power flow must give its voltages and the slack's power."""
    import pandapower as pp

    measure.ready()
    result, record = measure.timed(net := grids.network(name), AC | options)
    voltage, slack = net.res_bus["vm_pu"].copy(), net.res_ext_grid["p_mw"].copy()
    pps.apply(net, result)
    pp.runpp(net, init="results", numba=False)
    np.testing.assert_allclose(net.res_bus["vm_pu"], voltage, atol=1e-6)
    np.testing.assert_allclose(net.res_ext_grid["p_mw"], slack, atol=1e-2)
    return record | {"opened": grids.opened_keys(name, result)}


def one_opf(name):
    """Seconds for a whole call on the unswitched grid, with the ratings as limits on current in both."""
    import pandapower as pp

    measure.ready()
    pps.evaluate(grids.network("case5_pjm"), power_flow="ac")

    def seconds(solve, **options):
        net, started = grids.network(name), time.monotonic()
        try:
            solve(net, **options)
        except (pps.NoSolutionError, pp.ppException, ArithmeticError, ValueError):
            return None
        return time.monotonic() - started

    record = {"ours": seconds(pps.evaluate, power_flow="ac")}
    if len(grids.network(name).bus) > _RUNOPP_BUSES:
        return record
    theirs = [seconds(pp.runopp, init=init, numba=False) for init in ("flat", "pf")]
    return record | {"runopp": min(filter(None, theirs), default=None)}
