"""The tables that only a study in AC has."""

import numpy as np
import pandas as pd

from pp_switching.result import Result
from pp_switching.studies.dataset import Stacked
from pp_switching.studies.tables import contingency_id, mean, per_entry


def voltages(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        data, voltage = result.data, result.data["voltage"].to_numpy()
        ends = np.fmin.reduce(voltage), np.fmax.reduce(voltage)
        return [data["bus"].to_numpy(), data["bus_name"].to_numpy(), *ends, mean(data, "reactive_lmp")]

    table = per_entry(study, ("bus", "name", "min_voltage", "max_voltage", "reactive_lmp"), rows)
    return table.drop(columns="reactive_lmp") if not study.objective.has_prices else table


def checked_outages(study: Stacked) -> pd.DataFrame:
    def rows(result: Result, _: Result | None) -> list[object]:
        table = result.checked_outages
        return [table["snapshot"], table["outage"].map(contingency_id), table["check"]]

    return per_entry(study, ("snapshot", "outage", "check"), rows)
