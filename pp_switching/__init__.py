"""Optimal transmission switching for pandapower and PyPSA networks."""

import importlib
import logging
from importlib.metadata import version
from typing import Any

from pp_switching import cases
from pp_switching.adapters.files import read_network, write_network
from pp_switching.api import apply, build_model, evaluate, run_ots
from pp_switching.errors import InfeasibleError, InputError, NoSolutionError, SwitchingError, SwitchingWarning
from pp_switching.result import Result

__version__ = version("pp_switching")
__all__ = [
    "InfeasibleError",
    "InputError",
    "NoSolutionError",
    "Result",
    "SwitchingError",
    "SwitchingWarning",
    "apply",
    "build_model",
    "cases",
    "evaluate",
    "read_network",
    "run_ots",
    "write_network",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())

# Built on the calls above, and imported when first used.
_LATER = {
    "check_ac": "operation",
    "check_security": "operation",
    "switching_plan": "operation",
    "run_series": "series",
    "load_series": "series",
}


def __getattr__(name: str) -> Any:
    if name in ("report", "studies"):
        return importlib.import_module(f"{__name__}.{name}")
    if name in _LATER:
        return getattr(importlib.import_module(f"{__name__}.{_LATER[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
