"""What one run and a series share: the parts of their cost, and how their summaries print."""

import html
import math
from typing import Any

import numpy as np

from pp_switching.core.objective import Objective

_ROUNDING = 1e-9  # of the penalty


class Totals:
    """The parts of `cost`.

    ``cost = bill + penalty``, and ``penalty = overload_cost * overload``. Only the bill is paid.
    """

    cost: Any
    base_cost: Any
    overload: Any
    base_overload: Any
    overload_cost: Any
    objective: Any

    @property
    def penalty(self) -> float:
        """The part of `cost` that is the price of overload. Nobody pays it."""
        return float(split_cost(self.cost, self.overload, self.objective, self.overload_cost)[1])

    @property
    def base_penalty(self) -> float:
        """The same with no switching."""
        return float(split_cost(self.base_cost, self.base_overload, self.objective, self.overload_cost)[1])

    @property
    def bill(self) -> float:
        """What is paid: `cost` without the `penalty`. NaN where the objective is not money."""
        return float(split_cost(self.cost, self.overload, self.objective, self.overload_cost)[0])

    @property
    def base_bill(self) -> float:
        """The same with no switching."""
        return float(split_cost(self.base_cost, self.base_overload, self.objective, self.overload_cost)[0])

    @property
    def bill_savings(self) -> float:
        """The fall in the bill, as a fraction of `base_bill`."""
        return float(fraction(self.base_bill - self.bill, self.base_bill))

    def _cost_rows(self, unit: str, with_amount: bool = False) -> list[tuple[str, str]]:
        """`unit` is that of the overload."""

        def both(after: float, before: float, unit: str = "") -> str:
            return f"{after:,.2f}{unit}" + f" (unswitched {before:,.2f})" * (not math.isnan(before))

        name = str(self.objective) if self.objective.has_prices else f"{self.objective.label}, {unit}"
        after, before = (self.bill, self.base_bill) if self.overload_cost else (self.cost, self.base_cost)
        rows = []
        if not math.isnan(after) and math.isnan(before) == math.isnan(self.base_cost):
            rows += [
                (name, f"{after:,.2f}"),
                ("unswitched", "infeasible" if math.isnan(before) else f"{before:,.2f}"),
            ]
            if not (self.objective.is_margin or math.isnan(share := fraction(before - after, before))):
                rows.append(
                    ("savings", f"{before - after:,.2f} ({share:.2%})" if with_amount else f"{share:.2%}")
                )
        if self.overload_cost or self.objective.is_margin:
            rows.append(("overload", both(self.overload, self.base_overload, f" {unit}")))
        if self.overload_cost:
            if not math.isnan(self.overload_cost):
                rows.append(("penalty", f"{both(self.penalty, self.base_penalty)}, which nobody pays"))
            rows.append(("with penalty", f"{both(self.cost, self.base_cost)}, which was minimised"))
        return rows


def summary_text(title: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"  {name:<15}{text}" for name, text in rows)])


def summary_html(title: str, rows: list[tuple[str, str]]) -> str:
    cells = "".join(f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>" for name, text in rows)
    return f"<table><caption>{title}</caption>{cells}</table>"


def split_cost(cost: Any, overload: Any, objective: Objective, price: float | None) -> tuple[Any, Any]:
    """The bill and the penalty, of numbers or arrays. `price` is NaN where a stored series lacks it."""
    if not objective.has_prices:
        return cost * np.nan, cost * np.nan
    penalty = np.where(overload == 0, 0.0, overload * (price or 0.0))
    return np.where(np.abs(cost - penalty) < _ROUNDING * penalty, 0.0, cost - penalty), penalty


def fraction(part: Any, whole: Any) -> Any:
    """Of numbers or arrays: 0 where the part is none, else NaN where the whole is."""
    size = np.where(np.abs(whole) > 1e-9, np.abs(whole), np.nan)
    return np.where(np.abs(part) <= 1e-9, 0.0, part / size)
