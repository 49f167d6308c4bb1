"""What the interactive map knows of the grid before or after switching, as figures and as hover text."""

import html
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats, element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.objective import PowerFlow
from pp_switching.core.tables import OVERLOADED, contingencies_of
from pp_switching.market.figures import busbar_prices, is_congested, mean
from pp_switching.operation.names import Names
from pp_switching.operation.security import SecurityCheck
from pp_switching.report import wording
from pp_switching.report.ratings import Ratings
from pp_switching.report.wording import figure, money
from pp_switching.result import Result

# A label that is wider than the map would be cut off.
_LONGEST_NAME, _SHORT_SHARE = 80, 44
_NEXT_LINE = "<br>   "
NO_RATING = "No rating"


def literal(name: object) -> str:
    """A name in which plotly finds no tag, entity, template or formula."""
    text = " ".join(str(name).split())
    text = text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 1] + "…"
    return html.escape(text, quote=False).replace("$", "&#36;").replace("%", "&#37;")


@dataclass(frozen=True, eq=False)
class State:
    """Loadings are in percent, the highest over the snapshots, and NaN where they are not known.

    By branch id, `branches` says whether it is ever ``closed``, ``congested`` or ``overloaded``, and gives
    its ``loading``, the ``worst`` with outages, why a loading is ``blank``, and the ``text`` of its label.
    """

    title: str
    branches: pd.DataFrame
    lmp: Floats  # (N,) the mean
    node_text: list[str]  # (N,)


def read_state(
    title: str, result: Result, node_count: int, violations: pd.DataFrame | None, names: Names
) -> State:
    """`violations` are those of `violations_of`."""
    data = result.data
    node = data["node"].to_numpy()
    is_shown = (node >= 0) & (node < node_count)  # the rest are dead, or on the second busbar of a split

    def by_node(values: Floats) -> Floats:
        spread = np.full(node_count, np.nan)
        spread[node[is_shown]] = values[is_shown]
        return spread

    is_one, lmp = data.sizes["snapshot"] == 1, np.full(node_count, np.nan)
    parts: list[list[str]] = [[] for _ in range(node_count)]
    if result.objective.has_prices:
        lmp = by_node(mean(data, "lmp"))
        for at in np.flatnonzero(np.isfinite(lmp)).tolist():
            parts[at].append(f"{'LMP' if is_one else 'mean LMP'} {money(lmp[at])}")
        for at, price in zip(split_nodes(result), busbar_prices(result)[:, 1], strict=True):
            parts[at].append(f"{money(price)} on the second busbar")
    if "voltage" in data:
        low, high = (by_node(pick(data["voltage"].to_numpy(), axis=0)) for pick in (np.min, np.max))
        for at in np.flatnonzero(np.isfinite(low)).tolist():
            span = " to ".join(dict.fromkeys([figure(low[at], 3), figure(high[at], 3)]))
            parts[at].append(f"voltage {span} pu")
    return State(
        title, _branches(result, violations, Ratings(result, names)), lmp, [", ".join(part) for part in parts]
    )


def by_state(states: list[State], branches: pd.Index, column: str, missing: Any) -> np.ndarray:
    """(States, K)"""
    return np.array([state.branches[column].reindex(branches, fill_value=missing) for state in states])


def split_nodes(result: Result) -> list[int]:
    return result.data["busbar_origin"].to_numpy().tolist() if result.splits else []


def violations_of(checks: list[SecurityCheck], side: str) -> pd.DataFrame | None:
    """Each branch's worst overload: its `snapshot`, `outage`, `limit`, `loading`, `model`."""
    if not checks:
        return None
    rows = [
        row | {"model": check.power_flow}
        for check in checks
        for row in check.violations.to_dict("records")
        if row[side] > 100
    ]
    worst = {element_id(row["branch"]): row for row in sorted(rows, key=lambda row: row[side])}
    table = pd.DataFrame(list(worst.values()), list(worst), ["snapshot", "outage", "limit", "model", side])
    return table.rename(columns={side: "loading"})


def _highest(flow: Floats, limit: Floats) -> tuple[Floats, tuple[np.ndarray, np.ndarray]]:
    """(K,) loadings from (S, K) arrays, and where in those they occur. With no rating, the flow decides."""
    size = np.abs(flow)
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = np.where(size <= OVERLOADED, 0.0, 100 * size / limit)
    percent[~np.isfinite(limit)] = np.nan
    rank = np.where(np.isnan(percent).all(axis=0), size, percent)
    at = np.where(np.isnan(rank), -1.0, rank).argmax(axis=0), np.arange(flow.shape[1])
    return percent[at], at


def _share(
    ratings: Ratings, percent: float, at: tuple[int, int], limit: float, number: int, model: PowerFlow
) -> str:
    """``109.5 % of 1,100 A, for 20 min``. `at` is the snapshot and the branch, and `number` the outage's."""
    if math.isnan(percent):
        return "no rating"
    return f"{figure(percent)} % of {ratings.words(*at, [limit], number, model)}" if limit > 0 else "rated 0"


def _branches(result: Result, violations: pd.DataFrame | None, ratings: Ratings) -> pd.DataFrame:
    data, model = result.data, result.power_flow
    flow, limit, status = (data[name].to_numpy() for name in ("flow", "limit", "status"))
    size = data["loading"].to_numpy() if "loading" in data else flow
    loading, at = _highest(size, limit)
    count, closed = len(status), status.sum(axis=0)

    def when(snapshot: Any) -> str:
        return f"{_NEXT_LINE}in snapshot {literal(wording.moment(snapshot))}" * (count > 1)

    snapshots, lines = list(data.indexes["snapshot"]), []
    price = mean(data, "flowgate_price") * result.objective.has_prices
    for step, k in zip(*at, strict=True):
        mva = f" ({figure(size[step, k])} MVA)" * ("loading" in data)
        share = _share(ratings, loading[k], (step, k), limit[step, k], NO_OUTAGE, model)
        gap = " " if len(mva + share) <= _SHORT_SHARE else _NEXT_LINE
        sentences = (
            [f"{figure(flow[step, k])} MW{mva},{gap}{share}{when(snapshots[step])}"]
            if closed[k]
            else ["open"]
        )
        if 0 < closed[k] < count:
            sentences.append(f"Open in {count - closed[k]} of {count} snapshots")
        if price[k] >= 0.005:
            sentences.append(f"{'Flowgate' if count == 1 else 'Mean flowgate'} price {money(price[k])}")
        lines.append(sentences)
    worst, outage_lines = np.full(len(lines), np.nan), {}
    for k, percent, text in _outages(result, violations, ratings, when):
        if not worst[k] >= percent - 0.05:
            worst[k], outage_lines[k] = percent, text
    has_outages = "outage_flow" in data
    if has_outages or violations is not None:
        none = f"No outage{' checked in AC' * result.power_flow.is_ac} raises its flow"
        for k in np.flatnonzero((closed > 0) & ~np.isnan(loading)).tolist():
            lines[k].append(outage_lines.get(k, none if has_outages else "The N-1 check lists no overload"))
    overloaded = data["overload"].to_numpy().max(axis=0) > OVERLOADED if "overload" in data else False
    # A check lists only the overloads, so it says nothing of how full the other branches get.
    worst = np.fmax(worst, loading) if has_outages else np.maximum(worst, loading)
    blank = np.where(np.isnan(loading), NO_RATING, "Not checked" if violations is None else "No overload")
    columns = {"closed": closed > 0, "loading": loading, "worst": worst, "blank": blank}
    columns |= {"congested": is_congested(data), "overloaded": overloaded}
    return pd.DataFrame(
        columns | {"text": [_NEXT_LINE.join(sentences) for sentences in lines]}, data.indexes["branch"]
    )


def _outages(
    result: Result, violations: pd.DataFrame | None, ratings: Ratings, when: Callable[[Any], str]
) -> Iterator[tuple[int, float, str]]:
    """A branch, its loading after its worst outage, and that in words: from the run, then from the checks."""
    data, model = result.data, result.power_flow
    name = wording.element_namer(data)

    def words(outage: Any, share: str, snapshot: Any) -> str:
        lost = name(outage)
        gap = " " if len(lost + share) <= _SHORT_SHARE else _NEXT_LINE
        return f"Worst outage {literal(lost)}:{gap}{share}{when(snapshot)}"

    if "outage_flow" in data:
        limit, snapshots = data["outage_limit"].to_numpy(), list(data.indexes["snapshot"])
        loading, at = _highest(data["outage_flow"].to_numpy(), limit)
        numbers = data["outage_contingency"].to_numpy()[at]
        outages = contingencies_of(result.outages, numbers).tolist()
        diverged = result.outages and result.outages.diverged
        for k in np.flatnonzero(~np.isnan(loading)).tolist():
            step = at[0][k]
            caveat = " (an estimate: no convergence)" * bool(diverged and numbers[k] in diverged[step])
            share = _share(ratings, loading[k], (step, k), limit[step, k], numbers[k], model)
            yield k, loading[k], words(outages[k], share, snapshots[step]) + caveat
    if violations is not None:
        places = data.indexes["branch"].get_indexer(violations.index).tolist()
        steps = data.indexes["snapshot"].get_indexer(list(violations["snapshot"])).tolist() if places else []
        for step, k, row in zip(steps, places, violations.to_dict("records"), strict=True):
            if k >= 0:
                share = _share(ratings, row["loading"], (step, k), row["limit"], NO_OUTAGE, row["model"])
                yield k, row["loading"], words(row["outage"], share, row["snapshot"])
