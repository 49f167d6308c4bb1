"""One self-contained HTML page about a study, a result or a series."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

from pp_switching.errors import InputError
from pp_switching.operation.names import Names
from pp_switching.report import answer, naming, operating, page, sections
from pp_switching.runtime.atomic import check_file_destination, drafted
from pp_switching.series import SeriesResult
from pp_switching.studies import Study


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
    entry = answer.leading_entry(study, name)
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
    result, names = answer.result_of(entry), Names(net)
    if net is not None:
        naming.require_own_network(result, names)
    yield page.facts(
        [*answer.headline(study, entry), ("What was checked", operating.verdict(result, checks)), *unfinished]
    )
    yield from answer.sections(study, entry, checks, names)
    yield from operating.sections(result, checks)
    if study.kind not in ("compare", "solve") and len(study.cases) > 1:
        yield from sections.of_study(study, entry)
    elif "ftr" in study.tables:
        yield from sections.of_rights(study)
