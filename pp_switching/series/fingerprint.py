"""A digest of a run's input that is the same in every process. A pickle's is not."""

import functools
import hashlib
import numbers
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.errors import InputError

_DEPTH = 12
_SETTINGS = ("user_pf_options", "investment_period_weightings", "scenario_weightings")


def settings_digest(net: Any) -> str:
    """What a network holds beside its elements."""
    return fingerprint([getattr(net, name, None) for name in _SETTINGS])


def refuse_unknown_inputs(function: Any, trust_function: bool, path: object) -> None:
    """A function may read files, modules or the clock, so no digest can show that it still does the same."""
    if function is not None and trust_function is not True:
        raise InputError(
            f"{path} holds results that depend on extra_functionality, and what that function reads may have "
            "changed since. Pass trust_function=True to resume if nothing has, or choose another path."
        )


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, _DEPTH):
        data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()[:32]


def _pieces(value: Any, depth: int) -> Iterator[str | bytes]:
    if value is None or value is pd.NA or isinstance(value, str | bytes):
        yield value if isinstance(value, str | bytes) else "nan"
    elif isinstance(value, numbers.Real | np.bool_):
        yield repr(float(value) + 0.0)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        figures = value.astype("<f8") + 0.0
        yield np.where(np.isnan(figures), np.nan, figures).tobytes()
    elif isinstance(value, pd.DatetimeIndex):
        yield value.as_unit("ns").asi8.astype("<i8").tobytes()
    elif depth and (parts := _parts(value)) is not None:
        yield "("
        for part in parts:
            yield from _pieces(part, depth - 1)
        yield ")"
    else:
        text = repr(value)
        yield type(value).__name__ if " at 0x" in text or not depth else text


def _parts(value: Any) -> list[Any] | None:
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, *(column.to_numpy() for _, column in value.items())]
    if isinstance(value, pd.Series):
        return [value.index, value.to_numpy()]
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, Set):
        return sorted(value, key=str)
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType | type):
        return [value.__name__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if hasattr(value, "__array__") and np.ndim(value):
        return [np.asarray(value)]
    if hasattr(value, "__dict__") and not isinstance(value, pd.Timestamp):
        public = {name: part for name, part in vars(value).items() if not name.startswith("_")}
        return [type(value).__name__, public]
    return None


def _function_parts(function: types.FunctionType) -> list[Any]:
    """Its code and the values that it refers to. Functions of other modules count by name alone."""

    def names(code: types.CodeType) -> set[str]:
        inner = (names(part) for part in code.co_consts if isinstance(part, types.CodeType))
        return set(code.co_names).union(*inner)

    def shallow(part: Any) -> Any:
        if isinstance(part, types.FunctionType):
            return part if part.__module__ == function.__module__ and part is not function else part.__name__
        # A network or a model that the function mentions is no setting of it.
        is_foreign = type(part).__module__.partition(".")[0] in ("pypsa", "linopy", "logging")
        return type(part).__name__ if is_foreign else part

    known = function.__globals__
    used = {name: shallow(known[name]) for name in names(function.__code__) if name in known}
    enclosed = [shallow(cell.cell_contents) for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, used, enclosed]
