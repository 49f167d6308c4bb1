"""A result in the AC power flow: beside the unswitched grid, and after each step of the way to it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pp_switching.contingency.ac import NEWLY_PASSED, AcScan, voltage_limits, voltage_violations
from pp_switching.core.grid import Flags, element_id
from pp_switching.core.objective import PowerFlow
from pp_switching.core.tables import OVERLOADED, WORSE_LOADING
from pp_switching.errors import InputError
from pp_switching.market.figures import contingency_id
from pp_switching.operation.origin import Origin
from pp_switching.operation.security import checked
from pp_switching.result import Result
from pp_switching.results.ac_check import AcCheck, AcVerifier
from pp_switching.results.ac_flows import ac_scans
from pp_switching.results.model import Model
from pp_switching.runtime.quiet import keeping_warning_filters

_TOO_HIGH = 100 + WORSE_LOADING  # percent; a branch at its rating in MW is a little above it in AC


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


def checked_in_ac(origin: Origin, steps: Sequence[tuple[int, Result]]) -> tuple[str | None, str]:
    """The first harm that the numbered `steps` do, and a sentence on what was checked."""
    try:
        model = origin.in_ac()
        start = ac_scans(model, origin.unswitched())
    except InputError as error:
        return None, f"It is not checked in AC. {error}"
    if not any(start):
        return None, "It is not checked in AC, where the unswitched grid has no solution."
    harm = (f"after step {number}, {one}" for number, step in steps for one in _harm(model, start, step))
    if origin.result.outages is None:
        return next(harm, None), "In AC, with all in, no step diverges or brings a new violation."
    return next(harm, None) or next(_harm_after_outages(origin, model), None), (
        "In AC, nothing diverges or brings a new violation: no step with all in, and no outage at the end."
    )


def _is_accepted(result: Result) -> Flags:
    """(S, K) the overloads that the DC answer has itself."""
    return result.data.get("overload", 0 * result.data["flow"]).to_numpy() > OVERLOADED


def _harm(model: Model, start: Sequence[AcScan | None], step: Result) -> Iterator[str]:
    grid, limit, accepted = model.problem.grid, step.data["limit"].to_numpy(), _is_accepted(step)
    for at, (before, after) in enumerate(zip(start, ac_scans(model, step), strict=True)):
        if before is not None and after is None:
            yield "the power flow does not converge"
        if before is None or after is None:
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            was, now = (100 * np.abs(scan.before.flow) / limit[at] for scan in (before, after))
        for branch in np.flatnonzero((was <= 100) & (now > _TOO_HIGH) & ~accepted[at]):
            yield f"{element_id(grid.branches[branch])} is at {now[branch]:.1f} % of its rating"
        limits, origin = voltage_limits(grid, before.before.grid.ac, at), after.grid.origin
        known = voltage_violations([before.before.magnitude[None]], limits)[:, origin]
        passed = voltage_violations(
            [(voltage := after.before.magnitude)[None]], limits[:, origin], NEWLY_PASSED
        )
        for node in np.flatnonzero((passed & ~known).any(axis=0)):
            yield f"{grid.describe_node(origin[node])} is at {voltage[node]:.3f} pu, beyond its limit"


def _harm_after_outages(origin: Origin, model: Model) -> Iterator[str]:
    check = checked(origin, model, power_flow=PowerFlow.AC, contingencies=origin.options.contingencies)
    for lost in check.newly_diverged:
        yield f"after the outage of {contingency_id(lost)}, the power flow does not converge"
    table, branches = check.violations, model.problem.grid.branches
    known = {*table["branch"][table["change"] != "new"]}
    known |= {branches[at] for at in np.flatnonzero(_is_accepted(origin.result).any(axis=0))}
    for row in table[table["switched"] > _TOO_HIGH].itertuples():
        if row.branch not in known:
            harm = f"{element_id(row.branch)} is at {row.switched:.1f} % of its rating"
            yield f"after the outage of {contingency_id(row.outage)}, {harm}"
    for row in check.voltage_violations.query("change == 'new'").dropna(subset="outage").itertuples():
        harm = f"{element_id(row.bus)} is at {row.switched:.3f} pu, beyond its limit"
        yield f"after the outage of {contingency_id(row.outage)}, {harm}"
