"""Accepts a dispatch only if it satisfies the model's own rows, which the fast LPs only stand in for."""

from dataclasses import dataclass

import numpy as np

from pp_switching.core.evaluator import Rejection
from pp_switching.formulation.problem import DispatchProgram
from pp_switching.opf.optimum import Optimum

_RESIDUAL = 1e-4


@dataclass(frozen=True)
class ModelVerifier:
    dispatch: DispatchProgram

    def verify(self, answer: Optimum) -> Rejection | None:
        program, values = self.dispatch.program, answer.values
        activity, size = program.matrix @ values, abs(program.matrix) @ np.abs(values)
        by_row = np.maximum(program.row_lower - activity, activity - program.row_upper) - 1e-8 * size
        by_column = np.maximum(program.lower - values, values - program.upper) - 1e-7 * np.abs(values)
        by_row[self.dispatch.rule_rows] = by_column[self.dispatch.decisions] = 0.0
        worst = np.append(by_row, by_column).max(initial=0.0)
        return None if worst <= _RESIDUAL else Rejection([f"a row of the model is missed by {worst:.2g}"])
