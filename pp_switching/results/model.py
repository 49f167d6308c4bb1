"""What ties a problem to the network that it was read from."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pp_switching.adapters import Adapter
from pp_switching.core.grid import Floats
from pp_switching.core.options import Options
from pp_switching.formulation import build, objective
from pp_switching.formulation.declare import Declared
from pp_switching.formulation.naming import topology_named
from pp_switching.formulation.problem import Problem
from pp_switching.formulation.program import ModelMatrices
from pp_switching.formulation.standalone import Generated
from pp_switching.market.dataset import build_dataset
from pp_switching.result import Result


@dataclass(eq=False)
class Model:
    """A network read into a linopy model, its problem, and the way back from that to the network."""

    net: Any
    options: Options
    adapter: Adapter
    declared: Declared
    generated: Generated = field(default_factory=Generated)  # by `build_model`, for the user alone
    editable: bool = False  # the user may have added rows
    build_dataset: Callable[..., xr.Dataset] = build_dataset  # a series has a quicker one
    brief: bool = False  # leaves out the settlement and the tables of the stats, which a series does not keep
    held: Result | None = None  # whose curative actions go with a given topology
    barred: Sequence[Result] = ()  # an answer leaves out an action of each

    @cached_property
    def matrices(self) -> ModelMatrices:
        dispatch, generated = self.declared.dispatch, self.generated
        return ModelMatrices(
            dispatch.model, dispatch.constant_cost, dispatch.balance, generated.rows, generated.variables
        )

    @cached_property
    def problem(self) -> Problem:
        problem = build.problem_of(self.declared, self.matrices, self.options, self.network_angles, None)
        barred = [topology_named(problem, one.opened + one.closed, one.splits) for one in self.barred]
        return replace(problem, rules=replace(problem.rules, barred=barred)) if barred else problem

    @cached_property
    def redispatch_prices(self) -> Floats:
        """(2, S, U) up and down, whatever the objective; NaN where a unit may not move that way."""
        assert self.declared.schedule is not None
        return objective.redispatch_prices(self.declared.schedule)

    def shift_range(self, snapshot: int) -> Floats:
        """(2, K) the degrees that a continuous shifter may add."""
        if (labels := self.declared.dispatch.shift_degrees) is None:
            return np.zeros((2, len(self.declared.grid.branches)))
        program, columns = self.matrices.program, self.matrices.columns(labels)[snapshot]
        return np.array([np.append(bound, 0.0)[columns] for bound in (program.lower, program.upper)])

    def read_again(self) -> "Model":
        """With the rows that the linopy model has now."""
        return replace(self)

    def with_problem(self, problem: Problem) -> "Model":
        """One with the same columns and rows."""
        model = copy.copy(self)
        model.matrices, model.problem = self.matrices, problem
        return model

    @property
    def network_angles(self) -> bool:
        """Whether the network's own angle limits hold."""
        chosen = self.options.network_angle_limits
        return self.adapter.enforces_angle_range if chosen is None else bool(chosen)
