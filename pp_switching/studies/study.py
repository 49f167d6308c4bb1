"""What every study returns."""

import html
import json
import math
import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pp_switching.core.errors import InputError
from pp_switching.core.options import suggest
from pp_switching.core.result import Result
from pp_switching.runtime.atomic import check_file_destination, drafted, make_folder
from pp_switching.studies import ftr_tables, participants, tables
from pp_switching.studies.case import Case
from pp_switching.studies.csv_file import write_csv
from pp_switching.studies.dataset import stack, unstack

FORMAT, FORMAT_VERSION = "pp_switching study", 1

_TABLES: dict[str, Callable[["Study"], pd.DataFrame]] = {
    "cases": tables.cases,
    "actions": tables.actions,
    "settlement": tables.settlement,
    "lmp": tables.lmp,
    "lmp_changes": tables.lmp_changes,
    "lmp_variance": tables.lmp_variance,
    "branches": tables.branches,
    "branch_volatility": tables.branch_volatility,
    "congestion": tables.congestion,
    "changes": tables.changes,
    "effort": tables.effort,
    "binding_outages": tables.binding_outages,
    "gains": participants.gains,
    "spread": participants.spread,
}
TABLE_NAMES = (*_TABLES, *ftr_tables.MAKERS)
_PICKS: dict[str, Callable[[Result], float]] = {
    "cost": lambda result: result.cost + result.switching_cost,
    "fewest_openings": lambda result: len(result.opened) + len(result.closed),
    "load_payment": lambda result: result.settlement["load_payment"],
}


class Study:
    """Several priced topologies of one network. Made by the functions of `pp_switching.studies`.

    Attributes:
        data: A `Result`'s data with a further dimension, `case`, and each case's totals.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    @classmethod
    def _of(cls, kind: str, cases: list[Case], complete: bool = True, **attributes: Any) -> "Study":
        data = stack(cases)
        data.attrs = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "kind": kind,
            "complete": int(complete),
        }
        study = cls(data.assign_attrs(attributes))
        study._cases = {case.name: case for case in cases}  # these still have their whole `stats`
        return study

    @cached_property
    def _cases(self) -> dict[str, Case]:
        return {case.name: case for case in unstack(self.data)}

    @property
    def kind(self) -> str:
        """The name of the function that made it."""
        return str(self.data.attrs["kind"])

    @property
    def complete(self) -> bool:
        """False if it was interrupted, and holds only the cases finished by then."""
        return bool(self.data.attrs["complete"])

    @property
    def cases(self) -> list[str]:
        return list(self._cases)

    def result(self, case: str) -> Result:
        """One case as a `Result`, for `apply`, a figure or a check."""
        if case not in self._cases:
            raise InputError(f"The study has no case {case!r}. {suggest(str(case), self._cases)}")
        if (result := self._cases[case].result) is None:
            raise InputError(f"Case {case!r} has no result ({self._cases[case].failure}). Choose another.")
        return result

    def pick(self, by: str = "cost", tolerance: float | None = None) -> str:
        """The name of the case with the least ``"cost"``, ``"fewest_openings"`` or ``"load_payment"``.

        Only cases within `tolerance` of the lowest cost take part. It is a fraction; by default that of
        `alternatives`, and none in other studies. Ties go to the lower cost, then to fewer openings.
        """
        if by not in _PICKS:
            raise InputError(f"Cannot pick by {by!r}. {suggest(str(by), _PICKS)}")
        if len({case.reference for case in self._cases.values()}) > 1:
            raise InputError(
                "This study's groups solve different problems. Choose a case from its table of cases."
            )
        results = {case.name: case.result for case in self._contenders(tolerance) if case.result is not None}
        if not results:
            raise InputError("No case of this study has a result. Its table of cases says why.")
        for criterion in (by, "cost", "fewest_openings"):
            values = {name: _PICKS[criterion](result) for name, result in results.items()}
            least = min(values.values())
            results = {
                name: results[name] for name in results if math.isclose(values[name], least, rel_tol=1e-8)
            }
        return next(iter(results))

    def _contenders(self, tolerance: float | None = None) -> list[Case]:
        tolerance = self.data.attrs.get("tolerance", math.inf) if tolerance is None else tolerance
        if not tolerance >= 0:
            raise InputError(f"tolerance must be a fraction of at least 0, not {tolerance!r}.")
        solved = [case for case in self._cases.values() if case.result is not None]
        best = min((case.objective for case in solved), default=0.0)
        return [
            case for case in solved if math.isinf(tolerance) or is_within(case.objective, best, tolerance)
        ]

    @property
    def _makers(self) -> dict[str, Callable[["Study"], pd.DataFrame]]:
        return _TABLES | ftr_tables.available(self.data)

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return list(self._makers)

    def table(self, name: str = "cases") -> pd.DataFrame:
        """A tidy table. docs/studies.md lists them."""
        if name not in self._makers:
            raise InputError(f"The study has no table {name!r}. {suggest(str(name), self._makers)}")
        return self._makers[name](self)

    def to_csv(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes each table to ``folder/NAME.csv``."""
        target = make_folder(folder)
        paths = {name: check_file_destination(target / f"{name}.csv", overwrite) for name in self.tables}
        for name, path in paths.items():
            write_csv(self.table(name), path, overwrite)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes netCDF, which `Study.load` reads."""
        data = self.data.drop_encoding()
        if isinstance(index := data.indexes.get("snapshot"), pd.MultiIndex):
            data = data.reset_index("snapshot").assign_attrs(snapshot_levels=json.dumps(list(index.names)))
        with drafted(path, overwrite) as draft:
            _with_plain_text(data).to_netcdf(draft, engine="netcdf4")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        file = Path(path).expanduser().resolve()
        if not file.is_file():
            raise InputError(f"{path} is not a file. Give the path of a saved study.")
        try:
            data = xr.load_dataset(file, engine="netcdf4", decode_timedelta=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} is damaged or not netCDF ({error}). Run the study again.") from error
        if data.attrs.get("format") != FORMAT:
            raise InputError(f"{path} is netCDF but not a study. Give a file that Study.save wrote.")
        if (version := data.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, which is newer than this version. Upgrade pp_switching."
            )
        data = _with_plain_text(data)
        if levels := data.attrs.pop("snapshot_levels", None):
            data = data.set_index(snapshot=json.loads(levels))
        return cls(data)

    def _overview(self) -> pd.DataFrame:
        return self.table()[["case", "outcome", "actions", "cost", "savings", "gap"]].set_index("case")

    @property
    def _title(self) -> str:
        return f"Study: {self.kind}" + ("" if self.complete else " (interrupted)")

    def __repr__(self) -> str:
        return f"{self._title}\n{self._overview().to_string(formatters=_FORMATS, na_rep='')}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._title)}</p>{self._overview().to_html(formatters=_FORMATS, na_rep='')}"


_FORMATS: Any = {"actions": "{:.0f}".format, "cost": "{:,.2f}".format}
_FORMATS |= dict.fromkeys(("savings", "gap"), "{:.2%}".format)


def is_within(objective: float, best: float, tolerance: float) -> bool:
    return objective - best <= (tolerance + 1e-9) * abs(best) + 1e-9


def _with_plain_text(data: xr.Dataset) -> xr.Dataset:
    """pandas, numpy and netCDF each have string types of their own; all of them know Python's."""
    text = {
        name: (values.dims, values.to_numpy().astype(object), values.attrs)
        for name, values in data.variables.items()
        if values.dtype.kind in "OUT"
    }
    return data.assign({name: text[name] for name in text if name not in data.coords}).assign_coords(
        {name: text[name] for name in text if name in data.coords}
    )
