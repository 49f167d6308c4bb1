"""What every study returns."""

import html
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pp_switching import migrations
from pp_switching.core.objective import PowerFlow
from pp_switching.core.values import suggest
from pp_switching.errors import InputError
from pp_switching.result import Result
from pp_switching.runtime.atomic import check_file_destination, drafted, make_folder, write_csv
from pp_switching.studies import participants, tables
from pp_switching.studies.entry import Entry, actions_of
from pp_switching.studies.stacking import Stacked, stack

FORMAT = "pp_switching study"

_TABLES: dict[str, Callable[[Stacked], pd.DataFrame]] = {
    "cases": tables.entries,
    "actions": tables.actions,
    "splits": tables.splits,
    "taps": tables.taps,
    "frontier": tables.frontier,
    "overloads": tables.overloads,
    "redispatch": tables.redispatch,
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
_WITHOUT_PRICES = (
    "cases",
    "actions",
    "splits",
    "taps",
    "frontier",
    "overloads",
    "branches",
    "changes",
    "effort",
)
_AC_TABLES: dict[str, Callable[[Stacked], pd.DataFrame]] = {
    "voltages": tables.voltages,
    "checked_outages": tables.checked_outages,
}
_REDISPATCH_TABLES = {"carriers": tables.carriers}
TABLE_NAMES = (*_TABLES, *_REDISPATCH_TABLES, *_AC_TABLES, *tables.FTR_TABLES)
_PICKS: dict[str, Callable[[Result], float]] = {
    "cost": lambda result: result.cost + result.switching_cost,
    "fewest_openings": lambda result: len(actions_of(result)),
    "load_payment": lambda result: (
        result.settlement["load_payment"] if result.objective.settles_market else 0.0
    ),
}


class Study(Stacked):
    """Several priced topologies of one network. Made by the functions of `pp_switching.studies`.

    Attributes:
        data: A `Result`'s data with a further dimension, `case`, and each case's totals.
    """

    @classmethod
    def _of(cls, kind: str, entries: list[Entry], complete: bool = True, **attributes: Any) -> "Study":
        if any(entry.result is not None and entry.result.power_flow.is_ac for entry in entries):
            attributes["power_flow"] = "ac"
        data = stack(entries, PowerFlow(attributes.get("power_flow", "dc")))
        data.attrs = {
            "format": FORMAT,
            "format_version": migrations.FORMAT_VERSION,
            "kind": kind,
            "complete": int(complete),
        }
        study = cls(data.assign_attrs(attributes))
        study._entries = {entry.name: entry for entry in entries}  # these still have their whole `stats`
        return study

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
        return list(self._entries)

    def result(self, case: str) -> Result:
        """One case as a `Result`, for `apply`, a figure or a check."""
        if case not in self._entries:
            raise InputError(f"The study has no case {case!r}. {suggest(str(case), self._entries)}")
        if (result := self._entries[case].result) is None:
            raise InputError(
                f"Case {case!r} has no result ({self._entries[case].failure}). Choose another case."
            )
        return result

    def pick(self, by: str = "cost", tolerance: float | None = None) -> str:
        """The name of the case with the least ``"cost"``, ``"fewest_openings"`` or ``"load_payment"``.

        Only cases within `tolerance` of the lowest cost take part. It is a fraction; by default that of
        `alternatives`, and none in other studies. Ties go to the lower cost, then to fewer openings.
        """
        if by not in _PICKS:
            raise InputError(f"A case cannot be picked by {by!r}. {suggest(str(by), _PICKS)}")
        if by == "load_payment":
            self._require_prices("A pick by load_payment")
        if len({entry.reference for entry in self._entries.values()}) > 1:
            raise InputError(
                "This study's groups solve different problems, so their costs do not compare. "
                "Choose a case from study.table()."
            )
        results = {
            entry.name: entry.result for entry in self._contenders(tolerance) if entry.result is not None
        }
        if not results:
            raise InputError("No case of this study has a result. See study.table() for the reasons.")
        for criterion in (by, "cost", "fewest_openings"):
            values = {name: _PICKS[criterion](result) for name, result in results.items()}
            least = min(values.values())
            results = {
                name: results[name] for name in results if math.isclose(values[name], least, rel_tol=1e-8)
            }
        return next(iter(results))

    @property
    def _makers(self) -> dict[str, Callable[[Stacked], pd.DataFrame]]:
        in_ac = _AC_TABLES if self.power_flow.is_ac else {}
        if not self.objective.has_prices:
            return {name: _TABLES[name] for name in _WITHOUT_PRICES} | in_ac
        moved = _REDISPATCH_TABLES if self.objective.pays_redispatch else {}
        return _TABLES | moved | in_ac | tables.ftr_tables(self.data)

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return list(self._makers)

    def table(self, name: str = "cases") -> pd.DataFrame:
        """A tidy table. docs/studies.md lists them."""
        if name not in self._makers:
            if name in _AC_TABLES:
                raise InputError(f'The table {name!r} needs a study in AC. Run it with power_flow="ac".')
            if name in TABLE_NAMES and name != "redispatch":
                self._require_prices(f"The table {name!r}")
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
        migrations.refuse_newer(path, data.attrs["format_version"])
        data = _with_plain_text(data)
        if levels := data.attrs.pop("snapshot_levels", None):
            data = data.set_index(snapshot=json.loads(levels))
        return cls(data)

    def _overview(self) -> pd.DataFrame:
        table = self.table().set_index("case")
        if not self.objective.has_prices:
            excess = ["excess"] * self.objective.is_margin
            table = table.rename(columns={"cost": "excess"})
            return table[["outcome", "actions", *excess, "overload", "savings", "gap"]]
        if "bill" in table:
            return table.filter(
                ["outcome", "actions", "bill", "bill_savings", "overload", "penalty", "losses", "gap"]
            )
        return table.filter(["outcome", "actions", "cost", "losses", "savings", "gap"])

    @property
    def _title(self) -> str:
        return f"Study: {self.kind}" + ("" if self.complete else " (interrupted)")

    def __repr__(self) -> str:
        table = self._overview().to_string(formatters=_FORMATS, na_rep="")
        return f"{self._title}\n{table}\nPower flow: {self.power_flow.description}"

    def _repr_html_(self) -> str:
        table, model = self._overview().to_html(formatters=_FORMATS, na_rep=""), self.power_flow.description
        return f"<p>{html.escape(self._title)}</p>{table}<p>Power flow: {html.escape(model)}</p>"


_FORMATS: Any = {"actions": "{:.0f}".format, "savings": "{:.2%}".format, "bill_savings": "{:.2%}".format}
_FORMATS |= dict.fromkeys(("cost", "bill", "penalty", "excess", "overload", "losses"), "{:,.2f}".format)
_FORMATS["gap"] = lambda gap: "no bound" if gap == math.inf else f"{gap:.2%}"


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
