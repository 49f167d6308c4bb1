"""The report's first screen: the verdict, what to do, what changes, and what was and was not checked."""

from collections.abc import Iterable, Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.options import Options
from pp_switching.core.tables import OVERLOADED, branches_of, overload_kinds
from pp_switching.market.figures import is_switched_at_all, unit_names
from pp_switching.market.settlement import total
from pp_switching.operation.ac import AcCheck
from pp_switching.operation.names import Names
from pp_switching.operation.plan import SwitchingPlan
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import operating, overloaded, page, power_flow, sentences, text_tables, wording
from pp_switching.report.operating import Check
from pp_switching.report.overloaded import HARMS, linker
from pp_switching.report.page import Html, joined, tag
from pp_switching.report.wording import counted, figure, money
from pp_switching.result import Result

_NAMED, _OPEN_WARNINGS = 6, 3
_LEAST_MOVE = 0.005  # MW
_Lists = list[tuple[str, list[Any]]]
_TONES = {"new": "harm", "worse": "harm", "cleared": "sound"}


def sections(
    result: Result,
    before: Result | None,
    checks: list[Check],
    names: Names,
    warned: list[str],
    certainty: str,
) -> Iterator[str]:
    tone, headline, details = _verdict(result, checks)
    count = len(set(warned))
    warning = tag("a", f"The run gave {counted(count, 'warning', 'warnings')}.", href="#warnings")
    yield page.verdict(tone, headline, joined([*details, *[warning] * bool(count)], " "))
    yield page.facts(
        [
            ("What to do", joined(tag("p", part) for part in _what_to_do(result, before))),
            (sentences.savings_title(result.objective), sentences.savings_sentence(result)),
            *_overloads(result, checks, names),
            *(("New fault", f"After the actions, {names.reworded(fault)}.") for fault in result.new_faults),
            ("How sure that is", certainty),
        ]
    )
    checked, left_out = (joined(_folded(*row) for row in rows if row[-1]) for rows in _lists(result))
    unchecked = ["dynamics", "short-circuit currents", "protection"]
    if is_switched_at_all(result) and not any(isinstance(check, SwitchingPlan) for check in checks):
        unchecked.insert(0, "the states between the actions")
    shown = ("Power flow", "Ratings", "Lost load", "What was assumed")
    yield page.facts(
        [
            ("What was checked", joined([tag("p", operating.verdict(result, checks)), checked])),
            ("What was left out", joined([left_out, tag("p", f"Not studied: {', '.join(unchecked)}.")])),
            *warning_rows(warned, names),
            *(row for row in power_flow.facts(result) if row[0] in shown),
        ]
    )


def warning_rows(warned: Iterable[str], names: Names) -> Iterator[tuple[str, Html]]:
    if items := [tag("li", names.explained(message)) for message in dict.fromkeys(warned)]:
        first, rest = items[:_OPEN_WARNINGS], items[_OPEN_WARNINGS:]
        more = [page.folded(f"{len(rest):,} more", tag("ul", *rest))] * bool(rest)
        yield "Warnings", joined([tag("ul", *first, id="warnings"), *more])


def _verdict(result: Result, checks: list[Check]) -> tuple[str, str, list[str]]:
    """A tone, a headline and sentences. Harm comes first, whichever of the run and the checks found it."""
    counts = {name: int(flags.sum()) for name, flags in overload_kinds(result.data).items()}
    harms = [
        counted(counts[name], f"{name} overload", f"{name} overloads") for name in HARMS if counts.get(name)
    ]
    harms += ["a new fault in AC"] * bool(result.new_faults)
    left = int((result.data["overload"] > OVERLOADED).sum()) if "overload" in result.data else 0
    cautions = [counted(left, "overload remains", "overloads remain")] * bool(left and not harms)
    if (result.checked_outages["check"] == "diverged").any():
        cautions.append("the power flow diverges after an outage")
    if not result.stats.get("ac_check", {}).get("converged", True):
        cautions.append("the AC power flow does not converge")
    for check in checks:
        if isinstance(check, SecurityCheck):
            changes = {*check.violations["change"], *check.voltage_violations["change"]}
            is_harmed = bool(changes & {*HARMS, "diverged"} or check.new_bridges or check.newly_diverged)
            which = f"the N-1 check in {check.power_flow.upper()}"
            harms += [f"new or worse violations in {which}"] * is_harmed
            cautions += [f"it fails {which}"] * (not check.secure and not is_harmed)
        elif isinstance(check, AcCheck):
            harms += ["a failed AC check"] * (not check.passed)
            cautions += ["violations remain in AC"] * bool((check.violations["change"] == "existing").any())
        elif check.together:
            cautions.append("some actions are safe only together")
    options = result.options or Options()
    limits = ["Only the monitored overloads count."] * (options.monitored is not None)
    limits += ["Standing overloads are tolerated."] * (options.tolerate_existing is not None)
    if result.outages is None and not any(isinstance(check, SecurityCheck) for check in checks):
        limits.append("Outages were not checked.")
    caution = " and ".join(cautions)
    caution = caution[:1].upper() + caution[1:]
    if harms:
        return "harm", f"The actions do harm: {', '.join(harms)}", [f"{caution}."] * bool(caution) + limits
    if cautions:
        is_compared = bool(counts and left and is_switched_at_all(result))
        return "caution", caution, ["No overload is new or worse."] * is_compared + limits
    headline = f"Within all limits that were checked, in the {result.power_flow.upper()} model"
    return "" if limits else "sound", headline, limits


def _what_to_do(result: Result, before: Result | None) -> Iterator[object]:
    link = linker(result.data)
    named = [*map(link, result.opened), *(joined([link(one), " (close)"]) for one in result.closed)]
    named += [link(("bus", split.bus)) for split in result.splits]
    named += [joined(["tap of ", link(tap.element)]) for tap in result.moved_taps]
    named += [tag("a", "see each outage", href="#curative")] * bool(result.curative_actions)
    yield joined(
        [tag("b", sentences.action_sentence(result)), ": " * bool(named), page.listing(named, _NAMED), "."]
    )
    if len(moves := _moves(result, before)):
        verb = "Redispatch" if result.objective.pays_redispatch else "Change the dispatch of"
        up, down = (money(moves[way].sum()) for way in ("up", "down"))
        units = [
            joined([row.unit, f" {money(row.up - row.down, '+')}"]) for row in moves.itertuples(index=False)
        ]
        words = f", by {up} {wording.power_unit(result.data)} up and {down} down: "
        yield joined(
            [tag("b", f"{verb} {counted(len(moves), 'unit', 'units')}"), words, page.listing(units, 3), "."]
        )
    elif result.objective.uses_set_points:
        yield "No unit is redispatched."


def _moves(result: Result, before: Result | None) -> pd.DataFrame:
    """How far each `unit` moves `up` and `down`: from its set-point or, at least cost, from `before`."""
    data = result.data
    if result.objective.pays_redispatch:
        up, down = (total(data, f"redispatch_{way}") for way in ("up", "down"))
    elif result.objective.settles_market and before is not None:
        old = before.data["power"].reindex(unit=data["unit"].to_numpy(), fill_value=0.0).to_numpy()
        change = np.nan_to_num(data["power"].to_numpy() - old)
        up, down = (data["weight"].to_numpy() @ (sign * change).clip(min=0) for sign in (1, -1))
    else:
        return pd.DataFrame()
    units = list(map(page.link, unit_names(data), data["unit"].to_numpy()))
    order = np.argsort(-(up + down), kind="stable")[: (up + down >= _LEAST_MOVE).sum()]
    return pd.DataFrame({"unit": units, "up": up, "down": down}).iloc[order]


def redispatch_sections(result: Result, before: Result | None) -> Iterator[str]:
    if result.objective.pays_redispatch:
        table = text_tables.redispatch_table(before, result)
        yield page.heading("Redispatch")
        yield page.paragraph(sentences.redispatch_sentence(before, result))
        yield page.table(table.assign(unit=list(map(page.link, table["unit"], table.index))))
        if len(result.by_carrier) > 1:
            yield page.paragraph("By carrier, in MWh and money:")
            yield page.table(text_tables.carrier_table(result.by_carrier))
    elif len(moves := _moves(result, before)):
        unit = wording.power_unit(result.data)
        yield page.heading("Dispatch")
        yield page.paragraph("The savings need these moves from the dispatch before switching.")
        ways = {f"{way} ({unit})": moves[way].map(money) for way in ("up", "down")}
        yield page.table(moves[["unit"]].assign(**ways))


def _overloads(result: Result, checks: list[Check], names: Names) -> Iterator[tuple[str, Html]]:
    data, link = result.data, linker(result.data)
    named: dict[str, list[Any]] = {}
    if changes := overloaded.by_change(data):
        branches, loading = branches_of(data), overloaded.loadings(data)
        for name, places in changes.items():
            highest = {at[1]: loading[at] for at in places[::-1]}
            named[name] = [
                joined([link(branches[k]), f" (now {figure(highest[k])} %)" * bool(highest[k])])
                for k in dict.fromkeys(k for _, k in places)
            ]
        counts = {name: len(places) for name, places in changes.items()}
        title = "Overloads" + ", counted in each snapshot" * (data.sizes["snapshot"] > 1)
        yield title, _changes(counts, named, is_linked=True)
    for check in checks:
        if isinstance(check, SecurityCheck) and len(rows := check.violations):
            # Each branch counts once, by the gravest change after any outage.
            rows = rows.dropna(subset="branch").drop_duplicates("branch")
            labels = {"new": "new", "worse": "worse", "cleared": "resolved", "remaining": "existing"}
            named = {name: list(map(link, rows["branch"][rows["change"] == labels[name]])) for name in labels}
            if any(named[name] for name in HARMS) or not changes:
                counts = {name: len(some) for name, some in named.items()}
                yield (
                    f"Branches in the N-1 check in {check.power_flow.upper()}",
                    _changes(counts, named, is_linked=False),
                )
        elif isinstance(check, AcCheck) and not check.passed:
            yield "In the AC check", joined([names.reworded(f"It fails: {'; '.join(check.reasons)}.")])


def _changes(counts: dict[str, int], named: dict[str, list[Any]], is_linked: bool) -> Html:
    tiles = []
    for name, count in counts.items():
        target, tone = f"#{name.split()[0]}" * bool(count and is_linked), _TONES.get(name, "") * bool(count)
        tiles.append(tag("a", tag("b", f"{count:,}"), name, href=target, class_=tone))
    lines = [
        tag(
            "p", tag("b", f"{name.capitalize()}: "), page.listing(named[name], _NAMED if name == "new" else 3)
        )
        for name in _TONES
        if named.get(name)
    ]
    return joined([tag("div", *tiles, class_="counts"), *lines])


def _folded(words: str, items: list[Any]) -> Html:
    return page.folded(
        joined([f"{words[0].upper()}{words[1:]}: ", tag("b", f"{len(items):,}")]), joined(items, ", ")
    )


def _lists(result: Result) -> list[_Lists]:
    """What the run checked, and what it left out."""
    data, link, outages = result.data, linker(result.data), result.outages
    branches, closed = branches_of(data), np.asarray(data["status"].any("snapshot"))
    is_rated = np.isfinite(data["limit"].to_numpy()).any(axis=0)
    checked: _Lists = [("branches against their ratings", list(compress(branches, closed & is_rated)))]
    checked.append(("branches whose outage now cuts off a bus", result.new_bridges))
    left_out = [("branches without a rating", list(compress(branches, closed & ~is_rated)))]
    dead = [("bus", bus) for bus in data["bus"].to_numpy()[data["node"].to_numpy() < 0].tolist()]
    left_out.append(("buses that are out of service or not supplied", dead))
    if outages is not None:
        states = result.checked_outages
        by_check = {name: list(dict.fromkeys(rows)) for name, rows in states.groupby("check")["outage"]}
        never = set(compress(branches, ~closed & ~data["was_closed"].to_numpy()))
        taken = [lost for lost in outages.listed if not never.issuperset(lost)]
        checked.insert(1, ("outages", by_check.get("checked", []) if len(states) else taken))
        losing = result.lost_load.query(f"load > {OVERLOADED}")["outage"]
        checked.append(("outages that lose load", list(dict.fromkeys(losing))))
        known = {*outages.bridges_left_out, *(element for lost in outages.listed for element in lost)}
        others = [
            one for one in compress(branches, closed) if not {one, (one[0].split("_")[0], one[1])} & known
        ]
        left_out[:0] = [
            ("outages after which the power flow does not converge", by_check.get("diverged", [])),
            ("outages that were only screened, in DC", by_check.get("screened", [])),
            ("outages of bridges, which split the unswitched grid too", outages.bridges_left_out),
            ("branches whose outage was not among the contingencies", others),
        ]
    return [[(words, list(map(link, some))) for words, some in rows] for rows in (checked, left_out)]
