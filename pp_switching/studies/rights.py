"""Whether the congestion rent of each case pays for the FTRs that were sold before switching."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pp_switching.adapters import host_of
from pp_switching.adapters.files import read_table
from pp_switching.core.grid import Ints
from pp_switching.core.limits import group_id
from pp_switching.core.objective import PowerFlow
from pp_switching.core.options import Options
from pp_switching.errors import InputError, listing, warn
from pp_switching.market.figures import network_rent
from pp_switching.market.ftr import Auction, prorating_factor, refuse_equipment, settled_prices, shortfall
from pp_switching.result import Result
from pp_switching.studies.budgets import sweep
from pp_switching.studies.entry import Entry, require_cost_objective
from pp_switching.studies.study import Study

_SHAPES = {"ftr_loading": "branch", "ftr_right_payout": "right", "ftr_worst_injection": "bus"}
Portfolio: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_COLUMNS = ("source", "sink", "mw")


def ftrs(
    subject: Any,
    portfolio: Portfolio | None = None,
    *,
    buses: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Study:
    """Revenue adequacy: of a portfolio, and of the worst one that the unswitched grid could have sold.

    Args:
        subject: A `Study`, a `Result`, or a network to `sweep` first.
        portfolio: Obligations with the columns source, sink and mw: a DataFrame or the path of a CSV file.
        buses: ``"label"`` or ``"name"``. Needed only where text in the portfolio could be either.
        encoding: That of the portfolio's file, if it is not UTF-8.
        **options: Those of `sweep`, for a network.

    Returns:
        The study with the further tables ``ftr``, ``ftr_worst_portfolio`` and, with a portfolio,
        ``ftr_rights`` and ``ftr_loading``.
    """
    rights = None if portfolio is None else read_portfolio(portfolio, encoding)
    if isinstance(subject, Study | Result):
        if options:
            raise InputError(
                f"{next(iter(options))} has no effect on what is solved already. "
                "Leave it out, or pass the network."
            )
        study = (
            subject
            if isinstance(subject, Study)
            else Study._of("ftrs", [Entry("result", "result", result=subject)])
        )
    else:
        _require_market(options.get("objective"), options.get("power_flow"))
        refuse_equipment(options)
        if portfolio is not None:
            check_portfolio(subject, portfolio, buses, encoding, options)
        study = sweep(subject, **options)
    _require_market(study.objective, study.power_flow)
    data = study.data.drop_vars([name for name in study.data.variables if str(name).startswith("ftr_")])
    figures = {
        entry.name: _figures(entry.result, rights, buses)
        for entry in study._entries.values()
        if entry.result is not None
    }
    for name, example in next(iter(figures.values()), {}).items():
        if name in ("ftr_source", "ftr_sink", "ftr_mw"):
            data[name] = ("right", example)
            continue
        rows = [figures[entry][name] if entry in figures else example * np.nan for entry in study.cases]
        if name == "ftr_loading":
            rows = [row.reindex(branch=data["branch"].to_numpy()).to_numpy() for row in rows]
        data[name] = (("case", *([_SHAPES[name]] if name in _SHAPES else [])), np.array(rows, dtype=float))
    with_rights = Study(data)
    with_rights._entries = study._entries
    return with_rights


def check_portfolio(
    net: Any, portfolio: Portfolio, buses: str | None, encoding: str | None, options: dict[str, Any]
) -> None:
    """Raises what a misspelt bus would raise only after the sweep."""
    _require_market(options.get("objective"), options.get("power_flow"))
    refuse_equipment(options)
    rights = read_portfolio(portfolio, encoding)
    reading = {name: options[name] for name in ("snapshots", "multi_investment_periods") if name in options}
    grid = host_of(net).read(net, Options(**reading)).grid
    find_buses(rights, list(grid.buses), grid.bus_names, buses)


def _require_market(objective: str | None, power_flow: str | None) -> None:
    require_cost_objective("ftrs", objective, "which has no market prices to settle rights at")
    if power_flow == PowerFlow.AC:
        raise InputError(
            'ftrs does not work together with power_flow="ac", as its feasibility test is a lossless DC '
            "power flow. Test the rights in DC, for instance on evaluate(net, result.opened, "
            "closed=result.closed)."
        )


def _figures(result: Result, rights: Any, buses: str | None) -> dict[str, Any]:
    refuse_equipment(vars(result.options or Options()))
    data = result.data
    auction = Auction(data, result.outages)
    value = settled_prices(data)
    rent = float(network_rent(data).sum())
    if auction.left_out:
        warn(
            "A right names no unit, so the feasibility test of FTRs leaves out the contingencies that lose "
            f"one or cut off a bus: {listing(map(group_id, auction.left_out), 20)}. It may admit too much."
        )
    payout, injection = auction.dearest(value)
    at_buses = np.full(len(value), np.nan)
    if injection is not None:
        nodes, first = np.unique(auction.bus_node, return_index=True)
        at_buses[:], at_buses[first[nodes >= 0]] = 0.0, injection[nodes[nodes >= 0]]
    figures = {"ftr_rent": rent, "ftr_worst_payout": payout, "ftr_worst_shortfall": shortfall(payout, rent)}
    if rights is None:
        return figures | {"ftr_worst_injection": at_buses}
    source, sink = find_buses(rights, list(data["bus"].to_numpy()), list(data["bus_name"].to_numpy()), buses)
    for where in rights.index[np.isnan(value[source] + value[sink])]:
        raise InputError(
            f"{where}: a bus of this right is not supplied, so it has no price. Leave the right out."
        )
    zones = auction.zones()[auction.bus_node]
    for where in rights.index[zones[source] != zones[sink]]:
        raise InputError(f"{where}: no AC path joins source and sink. Split the right at the DC link's ends.")
    megawatts = rights["mw"].to_numpy()
    held, payouts = auction.injection(source, sink, megawatts), megawatts * (value[sink] - value[source])
    return figures | {
        "ftr_worst_injection": at_buses,
        "ftr_source": source,
        "ftr_sink": sink,
        "ftr_mw": megawatts,
        "ftr_feasible": float(auction.is_feasible(held)),
        "ftr_loading": xr.DataArray(auction.loading(held), {"branch": data["branch"].to_numpy()}),
        "ftr_right_payout": payouts,
        "ftr_payout": payouts.sum(),
        "ftr_shortfall": shortfall(payouts.sum(), rent),
        "ftr_prorating": prorating_factor(payouts, rent),
    }


def read_portfolio(portfolio: Portfolio, encoding: str | None = None) -> pd.DataFrame:
    """source, sink and mw, indexed by where a message can point to."""
    if isinstance(portfolio, str | os.PathLike):
        table = read_table(portfolio, columns=_COLUMNS, text=_COLUMNS[:2], encoding=encoding)
        table = table.set_axis([f"{portfolio}, line {line}" for line in table.index])
    elif isinstance(portfolio, pd.DataFrame):
        table = portfolio.rename(columns=lambda name: str(name).strip().lower())
        table = table.set_axis([f"Row {row} of the portfolio" for row in table.index])
    else:
        raise InputError(
            f"The portfolio is a {type(portfolio).__name__}. Give a DataFrame or the path of a CSV file."
        )
    for column in _COLUMNS:
        if list(table.columns).count(column) != 1:
            raise InputError(
                f"The portfolio needs one column {column!r}. Head its columns source, sink and mw."
            )
    if not len(table):
        raise InputError("The portfolio holds no rights. Add a row, or leave the portfolio out.")
    megawatts = pd.to_numeric(table["mw"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for where in table.index[~(np.isfinite(megawatts) & (megawatts >= 0))]:
        raise InputError(
            f"{where}: mw must be a number of at least 0. To reverse a right, swap source and sink."
        )
    return table[list(_COLUMNS[:2])].assign(mw=megawatts)


def find_buses(
    portfolio: pd.DataFrame, labels: Sequence[object], names: Sequence[str], buses: str | None
) -> tuple[Ints, Ints]:
    """Positions of the sources and the sinks. Text that could mean two buses is refused, not guessed at."""
    if buses not in (None, "label", "name"):
        raise InputError(f'buses must be "label" or "name", not {buses!r}.')
    lookups: dict[str, dict[str, list[int]]] = {"label": {}, "name": {}}
    for kind, keys in (("label", labels), ("name", names)):
        for position, key in enumerate(keys):
            lookups[kind].setdefault(str(key), []).append(position)

    def find(where: str, bus: object) -> int:
        text = str(int(bus)) if isinstance(bus, float) and bus.is_integer() else str(bus)
        kinds = [buses] if buses else ["label", "name"] if isinstance(bus, str) else ["label"]
        found = sorted({position for kind in kinds for position in lookups[kind].get(text, [])})
        if not found:
            raise InputError(f"{where}: no bus has the {' or '.join(kinds)} {text!r}. Check the spelling.")
        if len(found) > 1:
            choices = " or ".join(
                f"bus {labels[position]} (named {names[position]!r})" for position in found[:2]
            )
            remedy = 'Say which with buses="name" or buses="label" (--ftr-buses on the command line).'
            raise InputError(f"{where}: {text!r} could be {choices}. {'Use labels.' if buses else remedy}")
        return found[0]

    source, sink = (np.array([find(*entry) for entry in portfolio[end].items()]) for end in _COLUMNS[:2])
    return source, sink
