"""One self-contained HTML page about a study, a result or a series."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.tables import describe_split
from pp_switching.errors import InputError
from pp_switching.market.figures import bus_name, distinct_names, is_switched_at_all, loading
from pp_switching.operation.names import Names
from pp_switching.report import (
    charts,
    diagrams,
    interactive,
    operating,
    page,
    power_flow,
    relief,
    sections,
    wording,
)
from pp_switching.report.operating import Check
from pp_switching.report.wording import counted, labelled_namer, money
from pp_switching.result import Result
from pp_switching.runtime.atomic import check_file_destination, drafted
from pp_switching.series import SeriesResult
from pp_switching.studies import Study
from pp_switching.studies.entry import Entry

_KINDS = {"load": "Loads", "generator": "Generators", "storage": "Storage units", "link": "Links"}
_KINDS |= {"branch": "Holders of congestion rent", "operator": "Operator's accounts"}
_NAMED = 10


def write_report(
    subject: Study | SeriesResult,
    path: str | os.PathLike[str],
    *,
    title: str = "Transmission switching",
    case: str | None = None,
    checks: Iterable[operating.Check] = (),
    net: Any = None,
    overwrite: bool = False,
) -> None:
    """Writes a page that opens with the answer, and needs no other file and no network connection.

    Args:
        subject: A study, or the result of `run_series`. For one result, see `studies.compare`.
        case: The case that the answer is about. By default the cheapest.
        checks: What `check_ac`, `check_security` and `switching_plan` returned for that case.
        net: The network that was solved. With it, the switches of a split go by their names too.
    """
    check_file_destination(path, overwrite)
    operating.require_checks(checks := list(checks))
    if isinstance(subject, Study):
        parts = _of_study(subject, case, checks, net)
    elif not isinstance(subject, SeriesResult):
        raise InputError(
            f"A report takes a Study or the result of run_series, not {type(subject).__name__}. "
            "For one result, pass studies.compare(evaluate(net, **options), result), with the run's "
            "objective and its other options of the dispatch."
        )
    elif case is not None or checks or net is not None:
        raise InputError("case, checks and net are for a study. Leave them out for a series.")
    else:
        parts = sections.of_series(subject)
    text = page.document(title, parts)
    with drafted(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")


def _of_study(study: Study, name: str | None, checks: list[operating.Check], net: Any) -> Iterator[str]:
    entry = leading_entry(study, name)
    unfinished = (
        [] if study.complete else [("Unfinished", "The study was interrupted; later cases may save more.")]
    )
    if entry is None:
        text = "No case has a feasible dispatch in the DC model."
        if study.power_flow.is_ac:
            text = "No AC solution was found for any case."
        yield page.facts([("No answer", text), *unfinished])
        yield sections.failures(study)
        return
    result, names = result_of(entry), Names(net)
    if net is not None:
        require_own_network(result, names)
    yield page.facts(
        [*headline(study, entry), ("What was checked", operating.verdict(result, checks)), *unfinished]
    )
    yield from _answer_sections(study, entry, checks, names)
    yield from operating.sections(result, checks)
    if study.kind not in ("compare", "solve") and len(study.cases) > 1:
        yield from sections.of_study(study, entry)
    elif "ftr" in study.tables:
        yield from sections.of_rights(study)


def leading_entry(study: Study, name: str | None = None) -> Entry | None:
    """The cheapest entry. Where groups solve different problems, that of the network as it was given."""
    if name is not None:
        study.result(name)
        return study._entries[name]
    solved = [
        entry for entry in study._entries.values() if entry.result is not None and entry.label != "no network"
    ]
    if not solved or study.kind in ("compare", "solve"):
        return solved[-1] if solved else None
    reference = min(solved, key=lambda entry: entry.setting != 1).reference
    rivals = [entry for entry in solved if entry.reference == reference]
    best = min(entry.objective for entry in rivals)
    # Of equals, the last has the widest choice behind it.
    return [entry for entry in rivals if entry.objective <= best + 1e-8 * abs(best)][-1]


def reference_of(study: Study, entry: Entry) -> Result | None:
    return study._entries[entry.reference].result if entry.reference in study._entries else None


def result_of(entry: Entry) -> Result:
    if entry.result is None:
        raise InputError(f"Case {entry.name!r} has no result. Choose another.")
    return entry.result


def _gains(study: Study, entry: Entry) -> pd.DataFrame:
    table = study.table("gains")
    table = table[table["case"] == entry.name]
    noise = 1e-6 if study.power_flow.is_ac else 1e-8
    return table.assign(counts=table["gain"].abs() > noise * table["surplus"].abs().sum())


def headline(study: Study, entry: Entry) -> Iterator[tuple[str, str]]:
    result = result_of(entry)
    names = list(distinct_names(result.data)[wording.action_table(result)["branch"]])
    names += map(wording.element_namer(result.data), result.splits)
    names += [f"tap of {name}" for name in wording.tap_table(result)["name"]]
    listed = wording.listing(names, _NAMED)
    yield "What to do", wording.action_sentence(result) + (f": {listed}." if names else ".")
    yield wording.savings_title(result.objective), wording.savings_sentence(result)
    if "overload" in result.data:
        yield "Overloads", wording.overload_sentence(result)
    if result.objective.pays_redispatch:
        yield "Redispatch", wording.redispatch_sentence(reference_of(study, entry), result)
    scope = f" The case is “{entry.name}”." if study.kind != "solve" else ""
    if 0 < entry.budget < np.inf:
        scope = f" The budget is {counted(int(entry.budget), 'action', 'actions')}."
    yield "How sure that is", wording.certainty_sentence(result) + scope
    yield from power_flow.facts(result)
    if result.objective.settles_market and (gains := _gains(study, entry))["counts"].any():
        totals = gains.groupby("kind")["gain"].sum().sort_values(ascending=False)
        for title, sign in (("Who gains", 1), ("Who pays", -1)):
            kinds = [
                f"{_KINDS[str(kind)]} {money(total, '+')}"
                for kind, total in totals[::sign].items()
                if sign * total >= 0.005
            ]
            text = f"{'; '.join(kinds)} {wording.period(result.data)}." if kinds else "No group as a whole."
            units = gains[~gains["kind"].isin(["branch", "operator"])]
            top = units.loc[(sign * units["gain"]).idxmax()]
            if top["counts"] and sign * top["gain"] > 0:
                who = wording.participant(top["kind"], top["name"])
                text += f" The unit that {'gains' if sign > 0 else 'loses'} most is {who}, "
                text += f"{money(top['gain'], '+')}."
            yield title, text


def _answer_sections(study: Study, entry: Entry, checks: list[Check], names: Names) -> Iterator[str]:
    result, before = result_of(entry), reference_of(study, entry)
    is_compared = before is not None and entry.reference != entry.name
    yield page.heading("What to switch" if is_switched_at_all(result) else "The network")
    actions = wording.action_table(result)
    for place, end in enumerate(("from_bus", "to_bus"), start=3):
        actions.insert(place, end.replace("_", " "), result.actions[end].to_numpy()[: len(actions)])
    if before is not None:
        loaded = pd.Series(100 * loading(before.data).max(axis=0), before.data.indexes["branch"])
        loaded = loaded.where(np.isfinite(before.data["limit"].to_numpy()).any(axis=0))
        actions["loading before (%)"] = actions["branch"].map(loaded).map(wording.figure)
    yield page.table(actions, left=5)
    yield from map(page.paragraph, wording.split_sentences(result, described_splits(result, names)))
    yield page.table(wording.tap_table(result), left=2)
    yield page.table(wording.curative_table(result, names.reworded), left=2)
    if "snapshots" in actions:
        size = relief.status_size(len(actions))
        yield page.figure(lambda ax: relief.branch_status(result, ax), "When each branch is switched.", size)
    drawn = interactive.interactive_map(result, before=before if is_compared else None, checks=checks)
    yield page.plot(drawn, interactive.caption(result, checks))
    sides = ("before", "after") if study.kind == "compare" else ("unswitched", "switched")
    if result.power_flow.is_ac:
        yield page.heading("Losses and voltages")
        yield page.table(power_flow.state_table(before if is_compared else None, result, sides))
    yield from diagrams.sections(result, before if is_compared else None)
    yield from relief.sections(result, before if is_compared else None)
    if not result.objective.settles_market:  # no market is settled
        return
    yield page.heading("Who gains and who pays")
    yield page.table(wording.settlement_table(before if is_compared else None, result, sides))
    if result.power_flow.is_ac:
        yield page.paragraph(
            "Reactive power is settled apart, at its own prices. Gains count it too, and a branch's gain is "
            "net of what its losses cost."
        )
    if (gains := _gains(study, entry))["counts"].any():
        yield from _transfers(gains)
        caption = "The largest gains and losses: a load's fall in payment, or another's rise in rent."
        yield page.figure(lambda ax: charts.gains(study, ax, case=entry.name), caption, (7.5, 4.2))


def _transfers(gains: pd.DataFrame) -> Iterator[str]:
    rows, counts = [], gains["counts"]
    for kind, label in _KINDS.items():
        if len(gain := gains["gain"][gains["kind"] == kind]):
            up, down = gain[gain > 0], gain[gain < 0]
            rows.append(
                (
                    label,
                    int(counts[up.index].sum()),
                    money(up.sum(), "+"),
                    int(counts[down.index].sum()),
                    money(down.sum(), "+"),
                    money(gain.sum(), "+"),
                )
            )
    yield page.table(pd.DataFrame(rows, columns=["", "gaining", "their gain", "losing", "their loss", "net"]))
    won, lost = gains["gain"].clip(lower=0).sum(), -gains["gain"].clip(upper=0).sum()
    if gains["transfer"].isna().any():
        yield page.paragraph(
            f"Gains of {money(won)} fall short of losses of {money(lost)}, so no transfers can even it out."
        )
    elif lost >= 0.005:
        yield page.paragraph(
            f"Transfers of {money(lost)} would leave nobody worse off. Those who gain would pay "
            f"{wording.percent(lost / won)} of their gain and keep {money(won - lost)}."
        )


def require_own_network(result: Result, names: Names) -> None:
    """The names of another network would look right and be wrong."""
    for bus, name in zip(
        *(result.data[coordinate].to_numpy().tolist() for coordinate in ("bus", "bus_name")), strict=True
    ):
        if (names.name(("bus", bus)) or str(bus)) != name:
            raise InputError(
                f"net is not the network of this result, as it has no bus {bus!r} named {name!r}. Pass the "
                "network that was solved, or leave net out."
            )


def described_splits(result: Result, of_net: Names) -> list[str]:
    words = labelled_namer(result.data, of_net)
    return [describe_split(split, bus_name(result.data, split.bus), words) for split in result.splits]
