"""One net in a run: what the solver needs from it, and the way back for a result or a failure."""

import copy
from dataclasses import replace

import numpy as np
from pandapower.auxiliary import OPFNotConverged

from pp_switching.adapters.pandapower.ac.network import check_ac_tables, read_ac_network, with_slacks_of_runpp
from pp_switching.adapters.pandapower.cautions import warn_of_surprises
from pp_switching.adapters.pandapower.costs import no_costs, read_costs
from pp_switching.adapters.pandapower.expiry import expiry
from pp_switching.adapters.pandapower.injections import (
    Injections,
    read_injections,
    read_schedule,
    with_storage_held,
)
from pp_switching.adapters.pandapower.inputs import Net
from pp_switching.adapters.pandapower.model import build_dispatch, read_parameters
from pp_switching.adapters.pandapower.network import Network, read_network
from pp_switching.adapters.pandapower.results import result_tables
from pp_switching.adapters.pandapower.switches import refuse_unknown_impedance
from pp_switching.adapters.pandapower.switchgear import read_switchgear
from pp_switching.adapters.pandapower.taps import read_shifters
from pp_switching.core.ac import AcNetwork, in_ac
from pp_switching.core.equipment import Shifter, Switchgear
from pp_switching.core.grid import Parameters, Solution, Units
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.values import same
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingError
from pp_switching.result import Result

_KINDS = {
    "ext_grid": "generator",
    "gen": "generator",
    "sgen": "generator",
    "storage": "storage",
    "dcline": "link",
}
# `read_network` reads nothing of these. Whatever is not listed counts as a part of the network.
_TABLES = ("load", "sgen", "storage", "dcline", "motor", "ward", "xward", "shunt", "poly_cost", "pwl_cost")
_SLACK_TABLES = ("gen", "ext_grid")
_SLACK_COLUMNS = ("p_mw", "min_p_mw", "max_p_mw", "scaling")


class PandapowerAdapter:
    """See `pp_switching.adapters.Adapter`."""

    enforces_angle_range = False

    def __init__(self, net: Net, options: Options) -> None:
        self._options, self._objective = options, options.objective
        self._read_units(net, read_network(net, options.closable or ()))
        self.dispatch, self._variables = build_dispatch(self.grid, self._injections, self._costs)

    def _read_units(self, net: Net, network: Network, earlier: tuple[Net, Injections] | None = None) -> None:
        self._net, self._network, self.grid, options = net, network, network.grid, self._options
        ac, limited = options.power_flow.is_ac, not options.objective.fixed_dispatch
        self._injections = read_injections(
            net, self.grid.bus_node >= 0, self._network.case.base_kv, limited, ac, earlier
        )
        self._costs = (
            read_costs(net, self._injections, ac)
            if options.objective.settles_market
            else no_costs(self._injections)
        )
        warn_of_surprises(net, self._network, self._injections, options)

    def updated(self, net: Net) -> "PandapowerAdapter | None":
        """For another time step of the same template. None unless only `parameters` differ."""
        network = self._network
        if not same_network(net, self._net):
            network = read_network(net, self._options.closable or ())
            rated_alike = same(np.isfinite(network.grid.limit), np.isfinite(self.grid.limit))
            if not (rated_alike and same(network.grid, self.grid, "limit")):
                return None
        new = copy.copy(self)
        new._read_units(net, network, (self._net, self._injections) if network is self._network else None)
        if not (
            same(new._injections, self._injections, "lower", "upper", "offset")
            and same(new._costs.segment_unit, self._costs.segment_unit)
        ):
            return None
        new.dispatch = replace(self.dispatch, constant_cost=new.parameters().constant_cost)
        return new

    def parameters(self) -> Parameters:
        return read_parameters(self.grid, self._injections, self._costs, self.dispatch, self._variables)

    def add_user_constraints(self) -> None:
        """There are none: `read` refuses `extra_functionality`."""

    def schedule(self) -> Schedule:
        schedule = read_schedule(
            self._net, self.grid, self._injections, self._variables.power, self._objective.uses_set_points
        )
        if self._options.hold_storage:
            schedule = with_storage_held(self._net, self._injections, schedule)
        if self._options.power_flow.is_ac and self._objective.fixed_dispatch:
            return with_slacks_of_runpp(self._net, self.grid, schedule)
        return schedule

    def switchgear(self) -> Switchgear:
        if self._options.splittable is not None:
            refuse_unknown_impedance(self._net)
        return read_switchgear(self._net, self._network, self._injections)

    def shifters(self) -> list[Shifter]:
        return read_shifters(self._net, self.grid, self._options)

    def ac_network(self, schedule: Schedule) -> AcNetwork:
        assert self._options.power_flow.is_ac, "in DC, the units leave out most shunts"
        check_ac_tables(self._net, self._network, self._injections, self._objective)
        return read_ac_network(self._net, self._network, self._injections, schedule, self._objective)

    def units(self, solution: Solution) -> Units:
        units = self._injections
        power = np.where(units.in_model, solution.values[self._variables.power], units.lower)
        in_dc = Units(
            elements=units.elements,
            names=units.names,
            kinds=[_KINDS.get(table, "load") for table, _ in units.elements],
            cost=self._costs.of(power, solution.values[self._variables.segment])[None],
            lump_cost=np.zeros(len(power)),
            committable=np.zeros(len(power), dtype=bool),
            port_unit=units.port_unit,
            port_bus=units.port_bus,
            injection=(units.gain * power[units.port_unit] + units.offset)[None],
        )
        return in_ac(in_dc, solution.ac)

    def complete(self, solution: Solution, result: Result) -> None:
        """`apply` needs nothing beyond what every result holds."""

    def write(self, solution: Solution, result: Result) -> None:
        injection = self.units(solution).injection[0]
        tables = result_tables(self._net, self._network, self._injections, injection, solution, result)
        state = expiry(self._net, tables) | {"OPF_converged": True, "converged": False}
        # One call, so that neither an error nor Ctrl-C can leave old and new tables side by side.
        dict.update(self._net, state | tables, res_cost=float(result.cost))


def read(net: Net, options: Options) -> PandapowerAdapter:
    if options.snapshots is not None:
        raise InputError(
            "The option snapshots is for PyPSA networks, as a pandapower net holds only one snapshot. "
            "Leave it out, and use run_timeseries(net, run=run_ots) for several."
        )
    if options.extra_functionality is not None:
        raise InputError(
            "The option extra_functionality is for PyPSA networks. "
            "For a pandapower net, add constraints to build_model(net).model."
        )
    for name in ("transmission_losses", "multi_investment_periods", "linearized_unit_commitment"):
        if getattr(options, name):
            raise InputError(f"The option {name} is for PyPSA networks. Leave it out for a pandapower net.")
    return PandapowerAdapter(net, options)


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


class OPFSwitchingError(SwitchingError, OPFNotConverged):
    """A failure that ``run_timeseries`` and ``run_control`` recognise."""


class OPFInputError(InputError, OPFSwitchingError):
    pass


class OPFInfeasibleError(InfeasibleError, OPFSwitchingError):
    pass


class OPFNoSolutionError(NoSolutionError, OPFSwitchingError):
    pass


_HOST_ERRORS = {
    InputError: OPFInputError,
    InfeasibleError: OPFInfeasibleError,
    NoSolutionError: OPFNoSolutionError,
}


def as_host_error(error: SwitchingError) -> SwitchingError:
    """The same error, which is also an ``OPFNotConverged``."""
    kind = next((host for ours, host in _HOST_ERRORS.items() if isinstance(error, ours)), OPFSwitchingError)
    return kind(*error.args)


def mark_failed(net: Net) -> None:
    """The flags are all that a failed call may change, so they alone say that old tables are not current."""
    net["converged"] = net["OPF_converged"] = False
