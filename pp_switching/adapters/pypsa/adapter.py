"""One PyPSA network, read for a run."""

import numpy as np
import pandas as pd
from pypsa import Network

from pp_switching.adapters.pypsa import summary
from pp_switching.adapters.pypsa.ac.network import check_for_ac, read_ac_network, refuse_integers
from pp_switching.adapters.pypsa.axes import Axes, select_snapshots
from pp_switching.adapters.pypsa.busbars import read_switchgear, refuse_altered_ports
from pp_switching.adapters.pypsa.changes import Changes, release_set_points
from pp_switching.adapters.pypsa.checks import check_network
from pp_switching.adapters.pypsa.decisions import unit_decisions
from pp_switching.adapters.pypsa.expiry import expire_results
from pp_switching.adapters.pypsa.model import build_dispatch, refuse_special_sets
from pp_switching.adapters.pypsa.network import copy_network
from pp_switching.adapters.pypsa.passive import (
    ENFORCES_ANGLE_RANGE,
    Branches,
    build_grid,
    inactive_branches,
    put_in_service,
    snapshot_weights,
    take_out_dead_branches,
)
from pp_switching.adapters.pypsa.results import result_tables, stage_static_results, stage_tables
from pp_switching.adapters.pypsa.schedule import hold_storage, keep_only_power, read_schedule, take_set_points
from pp_switching.adapters.pypsa.shifters import define_shifts, take_ranges
from pp_switching.adapters.pypsa.units import UnitIndex, read_units
from pp_switching.core.ac import AcNetwork, in_ac
from pp_switching.core.equipment import Shifter, Switchgear
from pp_switching.core.grid import Solution, Units
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import InputError
from pp_switching.result import Result


class PypsaAdapter:
    """PyPSA changes a network while building its model, so all but `write` works on a private copy."""

    enforces_angle_range = ENFORCES_ANGLE_RANGE

    def __init__(self, net: Network, options: Options) -> None:
        self._net = net
        self._options = options
        work = copy_network(net)
        self._axes = axes = Axes(work, select_snapshots(work, options.snapshots))
        try:
            work.calculate_dependent_values()  # first, as a standard type replaces values that are checked
        except (ValueError, KeyError) as error:
            raise InputError(
                f"PyPSA cannot derive the branches' impedances ({error}). Correct the lines, transformers "
                "and their types until n.calculate_dependent_values() runs."
            ) from error
        closable = inactive_branches(axes) if isinstance(options.closable, str) else options.closable or ()
        put_in_service(axes, closable)
        ranges = take_ranges(axes, options)
        self._set_points = (
            {} if options.objective.settles_market else take_set_points(axes, options.objective)
        )
        release_set_points(work)
        check_network(axes)
        is_linear = not options.power_flow.is_ac
        if not is_linear:  # now, as what follows would warn of the same things in the terms of DC
            check_for_ac(axes, options)
        weights = snapshot_weights(axes, options.multi_investment_periods)
        take_out_dead_branches(axes, closable)
        self._branches = Branches(axes)
        self.grid = build_grid(self._branches, weights, closable, is_linear)
        self.dispatch = build_dispatch(self._branches, options)
        if options.objective.fixed_dispatch:
            keep_only_power(self.dispatch.model)
        elif options.hold_storage:
            hold_storage(axes, self.dispatch.model, self._set_points)
        self.dispatch, self._shifters = define_shifts(axes, self.grid, self.dispatch, ranges, options)
        self._host_rows = list(self.dispatch.model.constraints)
        self._unit_index = UnitIndex(axes)

    def add_user_constraints(self) -> None:
        if self._options.extra_functionality is None:
            return
        work = self._axes.net
        work.determine_network_topology()  # under n.optimize() the function finds the sub-networks in place
        self._options.extra_functionality(work, self.dispatch.model.parameters.snapshots.to_index())
        refuse_special_sets(self.dispatch.model)

    def schedule(self) -> Schedule:
        return read_schedule(self._unit_index, self.dispatch.model, self._set_points, self._options)

    def switchgear(self) -> Switchgear:
        return read_switchgear(self.grid, self._unit_index, self._options.splittable)

    def shifters(self) -> list[Shifter]:
        return self._shifters

    def ac_network(self, schedule: Schedule) -> AcNetwork:
        objective = self._options.objective
        if not self._options.power_flow.is_ac:
            check_for_ac(self._axes, self._options)
        refuse_integers(self._axes, self.dispatch.model)
        return read_ac_network(self._branches, self.grid, self._unit_index, schedule, objective)

    def units(self, solution: Solution) -> Units:
        units = read_units(self._unit_index, self.grid, self.dispatch, solution)
        if solution.port_node is not None:
            refuse_altered_ports(self.schedule(), solution, units)
        return in_ac(units, solution.ac)

    def complete(self, solution: Solution, result: Result) -> None:
        self.add_decisions(solution, self.units(solution), result)

    def write(self, solution: Solution, result: Result) -> None:
        units = self.units(solution)
        self.add_decisions(solution, units, result)
        changes = Changes(self._net)
        stage_tables(changes, self._axes, result_tables(self._axes, self._host_rows, solution, units, result))
        stage_static_results(changes, self._axes, solution)
        changes.meta(summary.KEY, summary.summarise(self.grid, solution, result))
        changes.commit()
        expire_results(self._net)

    def add_decisions(self, solution: Solution, units: Units, result: Result) -> None:
        """Adds to `result.data` what only PyPSA has, and `apply` needs."""
        grid, dispatch = self.grid, self.dispatch
        shift = np.degrees(grid.shift)
        if dispatch.shift_degrees is not None:
            shift = shift + np.nan_to_num(solution.values[dispatch.shift_degrees])
        rating = np.full(len(grid.branches), -1) if dispatch.rating is None else dispatch.rating
        elements = pd.MultiIndex.from_tuples(units.elements, names=["component", "name"])
        result.data.update(
            {
                **unit_decisions(self._axes, solution.values, elements),
                "built": (("snapshot", "branch"), grid.present),
                "phase_shift": (("snapshot", "branch"), shift, {"units": "degree"}),
                "branch_capacity": ("branch", solution.values[rating] + 0.0, {"units": "MW"}),
            }
        )


def read(net: Network, options: Options) -> PypsaAdapter:
    return PypsaAdapter(net, options)
