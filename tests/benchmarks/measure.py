"""Single measurements. Each is meant for a fresh process, so that its peak memory is its own."""

import contextlib
import gc
import logging
import resource
import threading
import time
import warnings

import grids
import numpy as np
import plain
import psutil

import pp_switching as pps


def ready():
    """Imports are not part of any measurement, nor is the first full collection of what they made."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    pps.evaluate(pps.cases.ieee118_congested())
    gc.collect()


class Workers(threading.Thread):
    """Samples the memory of the child processes. Their own peak would count the parent's at their start."""

    def __init__(self):
        super().__init__(daemon=True)
        self.megabytes, self.done = 0.0, threading.Event()

    def run(self):
        while not self.done.wait(1.0):
            with contextlib.suppress(psutil.Error):
                used = sum(child.memory_info().rss for child in psutil.Process().children())
                self.megabytes = max(self.megabytes, used / 2**20)


def timed(net, options):
    (workers := Workers()).start()
    started = time.monotonic()
    result = pps.run_ots(net, **options)
    workers.done.set()
    return result, {
        "seconds": time.monotonic() - started,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 + workers.megabytes,
        "status": result.status,
        "cost": result.cost,
        "base_cost": result.base_cost,
        "bound": result.bound,
        "gap": result.gap,
        "actions": len(result.actions),
        "history": result.stats["history"][["seconds", "cost"]].to_numpy().tolist(),
    }


def product(name, options):
    ready()
    result, record = timed(grids.network(name), options)
    return record | {"opened": grids.opened_keys(name, result)}


def product_with_power_flow(name, options):
    """For a grid on which the independent LP takes too long: its own power flow checks the dispatch."""
    ready()
    result, record = timed(grids.network(name), options)
    case = grids.plain_case(name)
    cost = plain.power_flow_cost(case, grids.opened_keys(name, result), grids.unit_outputs(result))
    np.testing.assert_allclose(result.cost, cost, rtol=1e-6)
    return record


def textbook(name, seconds, max_open=None):
    ready()
    return plain.textbook(grids.plain_case(name), seconds, max_open)


def independent_cost(name, opened=(), voltage_law=True, angle_limit=None):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    return plain.dispatch_cost(grids.plain_case(name), opened, voltage_law, angle_limit)


def overhead(name):
    """Reading, building and writing back: a whole call with `max_open=0`, less the time in the solver."""
    from pp_switching.solve.driver import Driver

    ready()
    net, solve, solving, rest = grids.network(name), Driver.solve, [], []

    def timed_solve(*arguments):
        started = time.monotonic()
        optimum = solve(*arguments)
        solving.append(time.monotonic() - started)
        return optimum

    Driver.solve = timed_solve
    for _ in range(5):  # the first call loads code, and one may meet a full garbage collection
        rest.append(timed(net, {"max_open": 0})[1]["seconds"] - solving[-1])
    return {"buses": len(net.bus), "seconds": float(np.median(rest)), "first_lp": float(np.median(solving))}


def secure(name, rating, options):
    """Every outage is then taken in turn, in the benchmark's own power flow."""
    ready()
    result, record = timed(
        grids.network(name), {"contingencies": "n-1-meshed", "emergency_rating": rating, **options}
    )
    case = grids.plain_case(name)
    by_row = dict(zip(grids.file_rows(result), result.data["flow"].to_numpy()[0], strict=True))
    flow = np.array([by_row[key] for key in case.keys])
    return record | {"loading": plain.worst_loading_after_outage(case, grids.opened_keys(name, result), flow)}


def day(options):
    """Every hour is then applied to the network and run through PyPSA's linear power flow."""
    ready()
    n = grids.derated_scigrid(24)
    result, record = timed(n, {"topology": "per_snapshot", **options})
    mismatch = loading = 0.0
    n.model.solver_model = None
    for hour, snapshot in enumerate(n.snapshots):
        applied = n.copy()
        pps.apply(applied, result, snapshot=snapshot)
        applied.lpf(snapshot)
        data = result.data.isel(snapshot=hour)
        flows = {
            "Line": applied.lines_t.p0.loc[snapshot],
            "Transformer": applied.transformers_t.p0.loc[snapshot],
        }
        closed = data["status"].to_numpy()
        pairs = zip(
            data["branch_table"].to_numpy()[closed], data["branch_label"].to_numpy()[closed], strict=True
        )
        flow = np.array([flows[table][label] for table, label in pairs])
        mismatch = max(mismatch, np.abs(flow - data["flow"].to_numpy()[closed]).max())
        loading = max(loading, (np.abs(flow) / data["limit"].to_numpy()[closed]).max())
    return record | {"mismatch": mismatch, "loading": loading}
