"""One self-contained HTML page about a study, a result or a series."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.tables import describe_split
from pp_switching.errors import InputError
from pp_switching.market.figures import bus_name, is_switched_at_all, loading
from pp_switching.operation.names import Names
from pp_switching.report import (
    diagrams,
    interactive,
    opening,
    operating,
    overloaded,
    page,
    power_flow,
    prices,
    relief,
    remedies,
    sections,
    sentences,
    text_tables,
    wording,
)
from pp_switching.report.operating import Check
from pp_switching.report.ratings import Ratings, require_own_network
from pp_switching.report.wording import counted, labelled_namer
from pp_switching.result import Result
from pp_switching.runtime.atomic import check_file_destination, drafted
from pp_switching.series import SeriesResult
from pp_switching.studies import Study
from pp_switching.studies.entry import Entry


def write_report(
    subject: Study | SeriesResult | pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    title: str = "Transmission switching",
    case: str | None = None,
    checks: Iterable[operating.Check] = (),
    net: Any = None,
    warnings: Iterable[object] = (),
    overwrite: bool = False,
) -> None:
    """Writes a page that opens with the answer, and needs no other file and no network connection.

    Args:
        subject: A study, the result of `run_series` or the table of `remedies`. For one result, see
            `studies.compare`.
        case: The case that the answer is about. By default the cheapest.
        checks: What `check_ac`, `check_security` and `switching_plan` returned for that case.
        net: The network that was solved. It adds the names of switches, limits in amperes with their
            durations, the switching order of curative actions, and the stations' diagrams of remedies.
        warnings: To show beside `Result.warnings`, such as those of `read_network`.
    """
    check_file_destination(path, overwrite)
    operating.require_checks(checks := list(checks))
    warned = [warnings] if isinstance(warnings, str) else list(map(str, warnings))
    if isinstance(subject, Study):
        parts = _of_study(subject, case, checks, net, warned)
    elif isinstance(subject, pd.DataFrame) and "operations" in subject and "power_flow" in subject.attrs:
        if case is not None or checks:
            raise InputError("case and checks are for a study. Leave them out for remedies.")
        parts = remedies.sections(subject, net, warned)
    elif not isinstance(subject, SeriesResult):
        raise InputError(
            f"A report takes a Study, the result of run_series or the table of remedies, not "
            f"{type(subject).__name__}. "
            "For one result, pass studies.compare(evaluate(net, **options), result), with the run's "
            "objective and its other options of the dispatch."
        )
    elif case is not None or checks or net is not None:
        raise InputError("case, checks and net are for a study. Leave them out for a series.")
    else:
        parts = sections.of_series(subject, warned)
    text = page.document(title, parts)
    with drafted(path, overwrite) as draft:
        draft.write_text(text, encoding="utf-8")


def _of_study(
    study: Study, name: str | None, checks: list[Check], net: Any, warned: list[str]
) -> Iterator[str]:
    entry = leading_entry(study, name)
    warned = warned + ["The study was interrupted; later cases may save more."] * (not study.complete)
    if entry is None:
        text = "No case has a feasible dispatch in the DC model."
        if study.power_flow.is_ac:
            text = "No AC solution was found for any case."
        yield page.verdict("harm", "No answer", text)
        yield page.facts(opening.warning_rows(warned, Names(net)))
        yield sections.failures(study)
        return
    result, names = result_of(entry), Names(net)
    ratings = Ratings(result, names)
    before = reference_of(study, entry) if entry.reference != entry.name else None
    if net is not None:
        require_own_network(result, names)
    certainty = sentences.certainty_sentence(result)
    if study.kind == "compare" and result.stats.get("evaluated"):
        certainty = "The topology was given, and no other was searched."
    scope = f" The case is “{entry.name}”." if study.kind != "solve" else ""
    if 0 < entry.budget < np.inf:
        scope = f" The budget is {counted(int(entry.budget), 'action', 'actions')}."
    if study.kind == "compare" and before is not None and is_switched_at_all(before):
        scope += " The actions, savings and overloads are against the unswitched grid, not against “before”."
    yield from opening.sections(result, before, checks, names, [*warned, *result.warnings], certainty + scope)
    yield page.facts(prices.winners_and_losers(study, entry.name))
    yield from overloaded.sections(result, ratings)
    yield from _actions(result, reference_of(study, entry), names)
    yield from interactive.sections(result, before, checks, net)
    yield from diagrams.sections(result, before)
    yield from remedies.of_curative(result, net)
    yield from opening.redispatch_sections(result, before)
    sides = ("before", "after") if study.kind == "compare" else ("unswitched", "switched")
    if result.power_flow.is_ac:
        yield page.heading("Losses and voltages")
        yield page.table(power_flow.state_table(before, result, sides))
    yield from relief.sections(result)
    yield from prices.lmp_sections(result, before)
    yield from prices.settlement_sections(study, entry.name, before, sides)
    yield from operating.sections(result, checks, ratings)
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


def _actions(result: Result, before: Result | None, names: Names) -> Iterator[str]:
    yield page.heading("What to switch" if is_switched_at_all(result) else "The network")
    actions = text_tables.action_table(result)
    for place, end in enumerate(("from_bus", "to_bus"), start=3):
        actions.insert(place, end.replace("_", " "), result.actions[end].to_numpy()[: len(actions)])
    if before is not None:
        loaded = pd.Series(100 * loading(before.data).max(axis=0), before.data.indexes["branch"])
        loaded = loaded.where(np.isfinite(before.data["limit"].to_numpy()).any(axis=0))
        actions["loading before (%)"] = actions["branch"].map(loaded).map(wording.figure)
    actions["name"] = list(map(page.link, actions["name"], actions["branch"]))
    yield page.table(actions, left=5, folds=False)
    yield from map(page.paragraph, sentences.split_sentences(result, described_splits(result, names)))
    taps = text_tables.tap_table(result)
    yield page.table(taps.assign(name=list(map(page.link, taps["name"], taps["transformer"]))), left=2)
    if "snapshots" in actions:
        size = relief.status_size(len(actions))
        yield page.figure(lambda ax: relief.branch_status(result, ax), "When each branch is switched.", size)


def described_splits(result: Result, of_net: Names) -> list[str]:
    words = labelled_namer(result.data, of_net)
    return [describe_split(split, bus_name(result.data, split.bus), words) for split in result.splits]
