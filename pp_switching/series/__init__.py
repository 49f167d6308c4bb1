"""Long runs: many snapshots or windows, side by side or as a rolling horizon."""

from pp_switching.series.folder import load_series
from pp_switching.series.result import SeriesResult
from pp_switching.series.run import run_series

__all__ = ["SeriesResult", "load_series", "run_series"]
