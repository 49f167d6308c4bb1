"""A year of the 118-bus case, hour by hour: python tests/benchmarks/year.py [--hours 48]

Each load lies between 70 and 100 % of its peak: a daily and a yearly swing that all share, and noise by bus
and hour. Prints one Markdown table row, after checking a sample of hours with pandapower's own DC OPF.
"""

import argparse
import contextlib
import copy
import tempfile
import threading
import time

import numpy as np
import pandapower as pp
import pandas as pd
import psutil

import pp_switching as pps

MAX_OPEN = 3


def load_profiles(net, hours, seed):
    hour = np.arange(hours)[:, None]
    daily = (1 - np.cos(2 * np.pi * (hour - 4) / 24)) / 2
    yearly = (1 + np.cos(2 * np.pi * hour / 8760)) / 2
    noise = np.random.default_rng(seed).uniform(size=(hours, len(net.load)))
    factor = 0.7 + 0.3 * (0.45 * daily + 0.2 * yearly + 0.35 * noise)
    times = pd.date_range("2030-01-01", periods=hours, freq="h")
    return pd.DataFrame(factor * net.load["p_mw"].to_numpy(), times, net.load.index)


class PeakMemory(threading.Thread):
    """Samples the resident memory of this process and its children together."""

    def __init__(self):
        super().__init__(daemon=True)
        self.bytes, self.done = 0, threading.Event()

    def run(self):
        own = psutil.Process()
        while not self.done.wait(0.5):
            with contextlib.suppress(psutil.Error):
                used = sum(process.memory_info().rss for process in (own, *own.children(recursive=True)))
                self.bytes = max(self.bytes, used)


def verify(net, loads, series, count, seed):
    """Both costs of each sampled hour are what rundcopp finds for its topology."""
    hours = series.table.index[series.table["saved"].notna()]
    sample = np.random.default_rng(seed).choice(len(hours), min(count, len(hours)), replace=False)
    for hour in hours[sample]:
        opened = [label for _, label in series.opened(hour)]
        assert len(opened) <= MAX_OPEN, (hour, opened)
        for column, lines in (("base_cost", []), ("cost", opened)):
            check = copy.deepcopy(net)
            check.load["p_mw"] = loads.loc[hour]
            check.line.loc[lines, "in_service"] = False
            pp.rundcopp(check)
            assert check.res_bus["va_degree"].notna().all(), f"{hour}: a bus is cut off"
            np.testing.assert_allclose(
                series.table.loc[hour, column], check.res_cost, 1e-5, err_msg=str(hour)
            )
    return len(sample)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=int, default=8760)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--work-limit", type=float, default=5, help="for each hour")
    parser.add_argument("--sample", type=int, default=30, help="hours to check with rundcopp")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    net = pps.cases.ieee118_congested()
    loads = load_profiles(net, arguments.hours, arguments.seed)

    memory = PeakMemory()
    memory.start()
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        series = pps.run_series(
            net,
            {("load", "p_mw"): loads},
            max_open=MAX_OPEN,
            method="search",
            work_limit=arguments.work_limit,
            executor=arguments.workers,
            folder=folder,
        )
        seconds = time.perf_counter() - started
    memory.done.set()
    checked = verify(net, loads, series, arguments.sample, arguments.seed)

    row = {
        "Hours": f"{arguments.hours:,}",
        "Workers": arguments.workers,
        "`work_limit`": f"{arguments.work_limit:g}",
        "Wall time": f"{seconds:,.0f} s",
        "Peak memory": f"{memory.bytes / 1e9:.2f} GB",
        "Unswitched cost": f"{series.base_cost:,.0f}",
        "Savings": f"{100 * series.savings:.2f} %",
        "Hours without a solution": len(series.failed),
        "Hours checked": checked,
    }
    for cells in (row, ["---"] * len(row), row.values()):
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
