"""Remedies and curative actions by outage, each with its switching order and its station's diagram."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from itertools import groupby
from typing import Any

import pandas as pd

from pp_switching.adapters import host_of
from pp_switching.adapters.identifiers import Identifiers
from pp_switching.api import evaluate
from pp_switching.core.grid import Element, element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.errors import InputError
from pp_switching.market.figures import bus_name, contingency_id
from pp_switching.operation.curative_orders import curative_orders
from pp_switching.operation.hours import Hours, are_hours
from pp_switching.operation.names import Names
from pp_switching.operation.origin import Origin
from pp_switching.report import diagrams, opening, page, power_flow, text_tables, wording
from pp_switching.report.diagrams import Bay, Station
from pp_switching.report.overloaded import linker
from pp_switching.report.page import Html, joined, tag
from pp_switching.report.ratings import Ratings
from pp_switching.result import Result
from pp_switching.runtime.quiet import quietly

_ORDER = ("station", "part_of")


def summary(table: pd.DataFrame, with_snapshots: bool) -> str:
    if not len(first := table[table["rank"] == 1]):
        return "No outage overloads a branch."
    diverged = int((first["overload"] == math.inf).sum())
    text = wording.counted(len(first) - diverged, "outage overloads", "outages overload")
    text += f" the grid{', counted in each snapshot' * with_snapshots}."
    text += f" After {diverged:,} more, the AC power flow does not converge." * bool(diverged)
    helped, cleared = first["action"].notna().sum(), first["cleared"].sum()
    return f"{text} A remedy helps after {helped:,}, and clears {cleared:,}."


def basis(table: pd.DataFrame) -> str:
    """In which power flow the remedies were checked, and against which ratings."""
    ratings = "permanent ratings" if table.attrs["emergency_rating"] == 1 else "ratings after an outage"
    model = "These figures are those of the AC model."
    if not table.attrs["power_flow"].is_ac:
        model = power_flow.dc_sentence(power_flow.FLAG)
    return f"Loadings are those of the most loaded branch, in percent of the {ratings}. {model}"


def percent(loading: float) -> str:
    return "no convergence" if math.isnan(loading) else f"{loading:.1f} %"


def sections(table: pd.DataFrame, net: Any, warned: list[str]) -> Iterator[str]:
    """Of the table of `remedies`."""
    hours = Hours.read(net) if are_hours(net) else None
    names = Names(None if hours else net)
    by_hour = dict(zip(hours.snapshots, map(_Stations, hours.nets), strict=True)) if hours else {}
    only = _Stations(None if hours else net)
    with_snapshots = len(getattr(hours or net, "snapshots", ())) > 1 or table["snapshot"].nunique() > 1
    views, overview, index = list[str](), [], []
    rows: list[Any]
    for (outage, snapshot), group in groupby(table.itertuples(), lambda row: (row.outage, row.snapshot)):
        rows, anchor = list(group), f"outage-{len(views) + 1}"
        title, best = names.reworded(contingency_id(outage)), rows[0]
        title += f" at {wording.moment(snapshot)}" * with_snapshots
        outcome = "cleared" if best.cleared else "not cleared" if best.operations else "no remedy"
        parts = [part for row in rows for part in _remedy(row, by_hour.get(snapshot, only), table.attrs)]
        views.append(page.folded(f"Outage of {title}: {outcome}", *parts, id=anchor, class_="outage").markup)
        loadings = map(percent, (best.loading, best.loading_after))
        worst = names.reworded(element_id(best.worst_branch)) if best.worst_branch else ""
        overview.append((tag("a", title, href=f"#{anchor}"), outcome, worst, best.actions, *loadings))
        index.append(
            (f"Outage of {title}", names.name(outage) or "" if isinstance(outage[0], str) else "", anchor)
        )
        if worst:
            index.append((worst, f"the most loaded after the outage of {title}", anchor))
        operated = (step["description"] for row in rows for step in row.operations)
        index += [(words, f"after the outage of {title}", anchor) for words in dict.fromkeys(operated)]
    left = sum(outcome != "cleared" for _, outcome, *_ in overview)
    headline = f"{wording.counted(left, 'outage is', 'outages are')} not cleared"
    headline = headline if left else "Each overload has a remedy" if views else "No remedy is needed"
    yield page.verdict("caution" if left else "sound", headline, summary(table, with_snapshots))
    yield page.facts([("Basis", basis(table)), *opening.warning_rows(warned, names)])
    if views:
        columns = ["outage", "outcome", "most loaded", "actions", "loading", "with the best remedy"]
        overview.sort(key=lambda row: row[1] == "cleared")
        yield page.table(pd.DataFrame(overview, columns=columns), 3, folds=False)
        yield from (page.heading("By outage"), page.paragraph(diagrams.KEY) * (net is not None), *views)
        yield page.index(index)


def _remedy(row: Any, stations: "_Stations", terms: Mapping[Hashable, Any]) -> Iterator[Html]:
    unit = terms["power_flow"].rating_unit
    if row.rank == 1 and row.worst_branch:
        worst = stations.loaded(row.worst_branch, row.loading, row.rating, row.outage, terms)
        yield tag("p", f"After the outage, {worst}.")
    if not row.operations:
        yield tag("p", f"{row.description}.")
        return
    yield tag("h3", f"Remedy {row.rank} {'clears' if row.cleared else 'does not clear'} the outage")
    text = f"{row.description}. The loading goes from {percent(row.loading)} to {percent(row.loading_after)}"
    if math.isfinite(row.overload):
        before, after = map(wording.money, (row.overload, row.overload_after))
        text += f", and the overload from {before} to {after} {unit}"
    if row.worst_branch_after:
        worst = stations.loaded(
            row.worst_branch_after, row.loading_after, row.rating_after, row.outage, terms
        )
        text += f". Then {worst}"
    yield tag("p", f"{text}.")
    yield _order(row.operations)
    for record in row.action if isinstance(row.action, list) else [row.action]:
        yield from stations.diagram(record, row.outage)


def _order(operations: Iterable[dict[str, Any]]) -> Html:
    steps = (
        tag("li", step["description"], " ", tag("small", joined(filter(None, map(step.get, _ORDER)), ", ")))
        for step in operations
        if step["number"] is not None
    )
    return joined([tag("b", "Switching order"), tag("ol", *steps)])


def of_curative(result: Result, net: Any) -> Iterator[str]:
    if not result.curative_actions:
        return
    names, stations, link = Names(net), _Stations(net, result), linker(result.data)
    orders, note = (
        pd.DataFrame(columns=["outage"]),
        "For the order of the switches, give write_report the net.",
    )
    if net is not None:
        try:
            orders, note = curative_orders(Origin(net, result)), "Each order starts from the switched grid."
        except InputError as error:
            note = f"The order of the switches is not known. {error}"
    yield page.heading("Curative actions", anchor="curative")
    yield page.paragraph(f"Take these after an outage, in the order given. {note} {diagrams.KEY}")
    actions, words = result.curative, text_tables.curative_table(result, names.reworded)
    for outage in dict.fromkeys(actions["outage"]):
        its = [lost == outage for lost in actions["outage"]]
        parts: list[object] = [Html(page.table(words[its].iloc[:, 1:], folds=False))]
        for order in (row for row in orders.to_dict("records") if row["outage"] == outage):
            when = f"At {wording.moment(order['snapshot'])}. " * (order["snapshot"] is not None)
            parts += [
                tag("p", when, "An overload remains." * (not order["cleared"])),
                _order(order["operations"]),
            ]
        for row in actions[its].to_dict("records"):
            parts += stations.diagram(row["setting"] if row["action"] != "close" else row["element"], outage)
        title = joined(["After the outage of ", link(outage)])
        yield page.folded(title, *parts, class_="outage", open="open" * (len(actions) <= 3)).markup


class _Stations:
    """Draws what an action after an outage does to a station, and words the highest loading then."""

    def __init__(self, net: Any, result: Result | None = None) -> None:
        self._net, self._names, self._given = net, Names(net), result
        self._identifiers = None if net is None else Identifiers(net)
        self._read = cache(lambda bus: diagrams.read_station(self._result, bus))

    @cached_property
    def _result(self) -> Result:
        """For what is joined to what."""
        if self._given is not None:
            return self._given
        first = {"snapshots": self._net.snapshots[:1]} if self._names.is_pypsa else {}
        with quietly():
            copy = host_of(self._net).copy_network(self._net)
            return evaluate(copy, objective="overload", power_flow="dc", progress=False, **first)

    def _labelled(self, element: Any) -> Element:
        """The table of several hours gives elements by their identifiers."""
        given = element[0], element[1]
        return (self._identifiers and self._identifiers.find(given)) or given

    def loaded(
        self, branch: Element, loading: float, rating: float, outage: Any, terms: Mapping[Hashable, Any]
    ) -> str:
        """In the limit's own unit and with its duration, where a pandapower net tells them."""
        sizes, own, model = [rating * loading / 100, rating], self._labelled(branch), terms["power_flow"]
        limit = f"{' of '.join(map(wording.figure, sizes))} {model.rating_unit}"
        # What is left of several circuits has only a share of the rating.
        is_whole = branch not in (outage, *outage)
        if self._net is not None and not self._names.is_pypsa and is_whole:
            (at,) = self._result.data.indexes["branch"].get_indexer([element_id(own)])
            if at >= 0:
                ratings = Ratings(self._result, self._names, terms["ac_limit"])
                limit = ratings.words(0, at, sizes, NO_OUTAGE, model)
        return f"the most loaded branch is {self._names.reworded(element_id(own))}, with {limit}"

    def diagram(self, record: Any, outage: Any) -> Iterator[Html]:
        """`record` is that of `Equipment.record`. Only a split, a move, a merge and a coupler have one."""
        buses, moved = self._buses(record), record.get("moved", ()) if isinstance(record, dict) else ()
        if not buses or (self._net is None and self._given is None):
            return
        if strangers := [bus for bus in buses if bus not in self._result.data.indexes["bus"]]:
            raise InputError(f"net has no bus {strangers[0]!r}. Pass the network that was solved, or none.")
        lost = {
            element_id(self._labelled(one)) for one in ([outage] if isinstance(outage[0], str) else outage)
        }
        bays = {
            key: replace(
                bay, busbar=bay.busbar + busbar, flow=math.nan, is_open=bay.is_open or _whole(key) in lost
            )
            for busbar, bus in enumerate(buses)
            for key, bay in self._read(bus).bays.items()
            if key[0] != diagrams.REST
        }
        going = {element_id(one): one for one in map(self._labelled, moved)}
        for label in sorted(going.keys() - set(map(_whole, bays))):  # such as a shunt, which DC leaves out
            bays[label, None] = Bay(self._names.words(going[label]), "", 0, math.nan)
        after = {key: replace(bay, busbar=1) if _whole(key) in going else bay for key, bay in bays.items()}
        busbars = sum(len(self._read(bus).prices) for bus in buses)
        if busbars > 2 or (moved and busbars > len(buses)):  # the station is split already
            return
        old, new = Station(bays, [math.nan] * busbars), Station(after, [math.nan] * (1 + bool(moved)))
        yield tag("b", "Bus " + " and bus ".join(bus_name(self._result.data, bus) for bus in buses))
        yield diagrams.as_table(old, new, is_linked=self._given is not None)

    def _buses(self, record: Any) -> list[Hashable]:
        if isinstance(record, dict):
            return [self._labelled(("bus", record[key]))[1] for key in ("bus", "to") if key in record]
        if isinstance(record, tuple) and record[0] == "switch" and self._net is not None:
            switch = self._net.switch.loc[self._labelled(record)[1]]
            return [switch["bus"], switch["element"]] if switch["et"] == "b" and not switch["closed"] else []
        return []


def _whole(key: tuple[str, Any]) -> str:
    """The id of a bay's element. A winding's is that of its transformer."""
    table, _, label = key[0].partition(" ")
    return f"trafo3w {label}" if table.startswith("trafo3w") else key[0]
