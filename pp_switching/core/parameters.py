"""The numbers of a dispatch model that can change while its variables and its matrix stay as they are."""

from dataclasses import dataclass

from pp_switching.core.grid import Floats, Ints


@dataclass(frozen=True, eq=False)
class Parameters:
    """Bounds, costs and right sides of V variables and R equations, which are given by linopy's labels."""

    variables: Ints  # (V,)
    lower: Floats  # (V,)
    upper: Floats  # (V,)
    cost: Floats  # (V,) per unit
    square: Floats  # (V,) per unit squared
    equations: Ints  # (R,)
    right_side: Floats  # (R,)
    constant_cost: float
