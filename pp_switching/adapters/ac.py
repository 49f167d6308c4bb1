"""A host's AC power flow of a result, in one form for all hosts."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from pp_switching.core.grid import Element, Flags, Floats, Ints
from pp_switching.core.values import suggest
from pp_switching.errors import InputError


@dataclass(frozen=True, eq=False)
class AcFlow:
    """All R branches and B buses of the network; NaN where out of service or not converged.

    The buses that splits add come last, each as ``("busbar", label of the split bus)``.
    """

    converged: Flags  # (S,)
    branches: list[Element]  # (R,)
    ends: Ints  # (R, 2) positions in `buses`
    loading: Floats  # (S, R) percent of the rating
    most_loading: Floats  # (S, R) percent
    loss: Floats  # (S, R) MW
    buses: list[Element]  # (B,)
    voltage: Floats  # (S, B) per unit
    voltage_range: Floats  # (2, S, B) per unit


def no_impedance_error(branch: str, host: str) -> InputError:
    return InputError(
        f"{branch} has no impedance, and {host}'s AC power flow cannot solve a network with such a branch. "
        "The DC result is not affected. For an AC check, give the branch its real resistance or reactance, "
        "or merge its buses, and run again."
    )


def refuse_unknown(options: Iterable[str], known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            choices = [*known, "loading_tolerance", "voltage_tolerance"]
            raise InputError(f"Unknown option {name!r} of the AC check. {suggest(name, choices)}")
