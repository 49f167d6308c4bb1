"""Optimal transmission switching for pandapower and PyPSA networks."""

import importlib
import logging
import sys
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pp_switching import cases, migrations
from pp_switching.adapters.files import read_network, write_network
from pp_switching.api import apply, build_model, evaluate, revert, run_ots
from pp_switching.errors import (
    InfeasibleError,
    InputError,
    NoSolutionError,
    SwitchingError,
    SwitchingWarning,
)
from pp_switching.operation import check_ac, check_security, remedies, switching_plan, write_actions
from pp_switching.result import Result

if TYPE_CHECKING:
    from pp_switching import report, studies
    from pp_switching.series import load_series, run_series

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
    "check_ac",
    "check_security",
    "evaluate",
    "load_series",
    "read_network",
    "remedies",
    "report",
    "revert",
    "run_ots",
    "run_series",
    "studies",
    "switching_plan",
    "write_actions",
    "write_network",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
sys.modules.update(
    {f"{__name__}.{old}": sys.modules[f"{__name__}.{new}"] for old, new in migrations.MOVED_MODULES.items()}
)

# Built on the calls above, and imported when first used. None of them needs a host or another extra.
_LATER_MODULES = ("report", "series", "studies")
_FROM_SERIES = ("load_series", "run_series")


def __getattr__(name: str) -> Any:
    if name in _LATER_MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _FROM_SERIES:
        return getattr(importlib.import_module(f"{__name__}.series"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
