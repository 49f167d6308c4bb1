"""A released import path."""

from pp_switching.core.errors import (
    InfeasibleError,
    InputError,
    NoSolutionError,
    SwitchingError,
    SwitchingWarning,
)

__all__ = ["InfeasibleError", "InputError", "NoSolutionError", "SwitchingError", "SwitchingWarning"]
