"""The splits and taps of a result, and a study's tables of them."""

import numpy as np
import pandas as pd

from pp_switching.core.grid import Floats, element_id
from pp_switching.core.tables import branch_name
from pp_switching.result import Result
from pp_switching.studies.dataset import Stacked
from pp_switching.studies.tables import bus_name, mean, per_entry


def is_switched_at_all(result: Result) -> bool:
    return bool(result.opened or result.closed or result.splits or result.moved_taps)


def busbar_prices(result: Result) -> Floats:
    """(Splits, 2) the mean LMP of the first busbar and of the new one."""
    if not result.splits:
        return np.zeros((0, 2))
    data = result.data
    # Switches may have moved the very bus that names the station.
    stays = (data["node"].to_numpy() == data["busbar_origin"].to_numpy()[:, None]).argmax(axis=1)
    return np.column_stack([mean(data, "lmp")[stays], mean(data, "busbar_lmp")])


def splits(study: Stacked) -> pd.DataFrame:
    lists, prices = ("moved", "closed", "opened"), ["lmp", "busbar_lmp"]

    def rows(result: Result, _: Result | None) -> list[object]:
        buses = [split.bus for split in result.splits]
        listed = [["; ".join(map(element_id, split[name])) for split in result.splits] for name in lists]
        return [buses, [bus_name(result.data, bus) for bus in buses], *listed, *busbar_prices(result).T]

    table = per_entry(study, ("bus", "name", *lists, *prices), rows)
    return table.drop(columns=prices) if not study.objective.has_prices else table


def taps(study: Stacked) -> pd.DataFrame:
    columns = ("snapshot", "transformer", "name", "before", "position")

    def rows(result: Result, _: Result | None) -> list[object]:
        snapshots = result.data.indexes["snapshot"]
        found = [
            (snapshot, element_id(element), branch_name(result.data, element), old, new)
            for element, before, after in result.moved_taps
            for snapshot, old, new in zip(
                snapshots, *(np.broadcast_to(own, len(snapshots)) for own in (before, after)), strict=True
            )
        ]
        return [[row[place] for row in found] for place in range(len(columns))]

    return per_entry(study, columns, rows)
