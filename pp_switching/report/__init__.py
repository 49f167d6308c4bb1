"""Figures and HTML reports. See docs/figures.md."""

from pp_switching.report.charts import (
    congestion_rents,
    flowgate_prices,
    ftr_adequacy,
    gains,
    lmp_changes,
    lmp_extremes,
    lmp_shifts,
    load_levels,
    load_payment,
    savings,
    settlement,
    solver_effort,
)
from pp_switching.report.diagrams import station_diagrams
from pp_switching.report.document import write_report
from pp_switching.report.interactive import interactive_map
from pp_switching.report.maps import network_map, network_maps
from pp_switching.report.relief import branch_status, frontier, overloads, savings_duration

__all__ = [
    "branch_status",
    "congestion_rents",
    "flowgate_prices",
    "frontier",
    "ftr_adequacy",
    "gains",
    "interactive_map",
    "lmp_changes",
    "lmp_extremes",
    "lmp_shifts",
    "load_levels",
    "load_payment",
    "network_map",
    "network_maps",
    "overloads",
    "savings",
    "savings_duration",
    "settlement",
    "solver_effort",
    "station_diagrams",
    "write_report",
]
