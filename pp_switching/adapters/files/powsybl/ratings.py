"""The permanent and the temporary limit of each branch, in MVA at nominal voltage.

All selected groups, sides and types of limit hold at once. The normal rating is the lowest permanent limit,
and the emergency rating is the lowest value that any of them allows for its longest duration.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_switching.adapters.files.powsybl.tables import Record, warn_of
from pp_switching.core.grid import PLACEHOLDER_RATING

SIDES = ("ONE", "TWO", "THREE")
_SUFFIXES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}
_TYPES = {
    "currentLimits": "current",
    "apparentPowerLimits": "apparent_power",
    "activePowerLimits": "active_power",
}
_COLUMNS = {
    "permanent_limit_mva": float,
    "permanent_limit_type": object,
    "temporary_limit_mva": float,
    "temporary_limit_type": object,
    "temporary_limit_s": float,
    "emergency_rating": float,
}
_NO_LIMIT = 1e30


class _Limit(NamedTuple):
    type: str
    permanent: float  # A, MVA or MW
    temporary: float  # the permanent one where there is none
    seconds: float


class Ratings:
    """`factors` gives emergency ratings by id without blanks and side."""

    def __init__(
        self, path: Path, kind: str, records: list[Record], factors: Mapping[tuple[str, str], float]
    ) -> None:
        self._limits: dict[tuple[str, str], list[_Limit]] = defaultdict(list)
        unselected: dict[str, None] = {}
        for name, side, groups, selected in _groups(records):
            if not selected:
                unselected[name] = None
            if selected or kind != "CGMES":
                sets = [[group] for group in groups if group["id"] in selected]
            else:  # CGMES selects nothing, and may hold a terminal's permanent and temporary limits apart.
                sets = [groups]
            factor = factors.get((name.replace(" ", ""), side), 1.0)
            self._limits[name, side] = [limit for together in sets for limit in _limits(together, factor)]
        rated = {name for (name, _), limits in self._limits.items() if limits}
        if kind == "CGMES":
            message = "it has several sets of limits at one end, and all hold here. Delete any that do not."
            warn_of(path, unselected, message)
        else:
            message = (
                "it has limits, but in no selected group, so it has no rating. Select a group in the file."
            )
            warn_of(path, (name for name in unselected if name not in rated), message)

    def at(self, *ends: tuple[Any, Any, Any]) -> pd.DataFrame:
        """The columns of branches whose `ends` are each given as ids, side or sides, and kV."""
        found: list[list[_Limit]] = [[] for _ in ends[0][0]]
        lowest = np.full((len(ends), len(found)), PLACEHOLDER_RATING, dtype=float)
        for end, (ids, side, voltages) in enumerate(ends):
            sides = [side] * len(ids) if isinstance(side, str) else side
            for row, (limits, name, at, kv) in enumerate(zip(found, ids, sides, voltages, strict=True)):
                for limit in self._limits.get((name, at), ()):
                    mva = kv * math.sqrt(3) / 1e3 if limit.type == "current" else 1.0
                    limits.append(
                        _Limit(limit.type, limit.permanent * mva, limit.temporary * mva, limit.seconds)
                    )
                    lowest[end, row] = min(lowest[end, row], limits[-1].permanent)
        table = pd.DataFrame(map(_lowest, found), columns=list(_COLUMNS), dtype=object).astype(_COLUMNS)
        factors = lowest / lowest.min(axis=0) if len(ends) > 1 else ()
        return table.assign(**{f"limit_factor_{end}": factor for end, factor in enumerate(factors, 1)})

    def of_branches(self, ids: Any, kv: Any) -> pd.DataFrame:
        """`kv` is (2, rows)."""
        return self.at((ids, SIDES[0], kv[0]), (ids, SIDES[1], kv[1]))


def limit_records(network: Any) -> list[Record]:
    """pypowsybl's table of limits, as JIIDM would write it. Each end has at most one selected group."""
    table = network.get_loading_limits(all_attributes=True, show_inactive_sets=True).reset_index()
    suffixes, keys = ({name: key for key, name in names.items()} for names in (_SUFFIXES, _TYPES))
    columns = [
        "element_id",
        "side",
        "group_name",
        "selected",
        "type",
        "acceptable_duration",
        "value",
        "fictitious",
    ]
    records: dict[str, Record] = {}
    for name, side, label, selected, kind, seconds, value, fictitious in table[columns].to_numpy().tolist():
        record = records.setdefault(name, {"id": name})
        groups = record.setdefault("operationalLimitsGroups" + suffixes[side], [])
        if (group := next((group for group in groups if group["id"] == label), None)) is None:
            groups.append(group := {"id": label})
        if selected:
            record["selectedOperationalLimitsGroupIds" + suffixes[side]] = [label]
        limits = group.setdefault(keys[kind.lower()], {"temporaryLimits": []})
        if seconds < 0:
            limits["permanentLimit"] = value
        elif not fictitious:
            limits["temporaryLimits"].append({"acceptableDuration": seconds, "value": value})
    return list(records.values())


def _groups(records: list[Record]) -> Iterator[tuple[str, str, list[Record], Sequence[str]]]:
    """Each end with limits: its element, side, groups, and the ids of the selected ones."""
    for record in records:
        for suffix, side in _SUFFIXES.items():
            groups = record.get("operationalLimitsGroups" + suffix, ())
            if groups := [group for group in groups if group.keys() & _TYPES]:
                yield record["id"], side, groups, record.get("selectedOperationalLimitsGroupIds" + suffix, ())


def _limits(groups: list[Record], factor: float) -> Iterator[_Limit]:
    for key, name in _TYPES.items():
        steps = [step for group in groups if key in group for step in _steps(group[key])]
        steps = [(seconds, value) for seconds, value in steps if seconds > 0 and 0 < value < _NO_LIMIT]
        if permanent := min((value for seconds, value in steps if seconds == math.inf), default=None):
            # Of the temporary limits, the one that may last longest leaves the most time to act.
            temporary = [step for step in steps if step[0] < math.inf]
            seconds, value = max(
                temporary, key=lambda step: (step[0], -step[1]), default=(math.nan, permanent * factor)
            )
            yield _Limit(name, permanent, max(value, permanent), seconds)


def _steps(limits: Record) -> list[tuple[float, float]]:
    """Pairs of the seconds for which a value may be reached, and that value."""
    given = [
        (step.get("acceptableDuration", 2**31 - 1), float(step.get("value", math.inf)))
        for step in limits.get("temporaryLimits", ())
        if not step.get("fictitious")
    ]
    if limits.get("detectionKind") == "LOW":  # each duration then holds above its value, up to the next one
        given.sort(reverse=True)
        durations = [math.inf, *(seconds for seconds, _ in given)]
        return list(zip(durations, (value for _, value in given), strict=False))
    return [(math.inf, float(limits.get("permanentLimit", math.inf))), *given]


def _lowest(limits: list[_Limit]) -> tuple[Any, ...]:
    normal = min(limits, key=lambda limit: limit.permanent, default=None)
    if normal is None or normal.permanent >= PLACEHOLDER_RATING:
        return math.nan, None, math.nan, None, math.nan, math.nan
    after = min(limits, key=lambda limit: limit.temporary)
    if after.temporary <= normal.permanent:
        return normal.permanent, normal.type, math.nan, None, math.nan, 1.0
    passed = (limit.seconds for limit in limits if limit.permanent < after.temporary)
    seconds = min(passed, key=lambda value: (math.isnan(value), value))
    factor = after.temporary / normal.permanent
    return normal.permanent, normal.type, after.temporary, after.type, seconds, factor
