"""Single measurements of overload, priced limits, remedies and splits. See `measure`."""

import time

import grids
import measure
import numpy as np
import plain

import pp_switching as pps

OVERLOAD = {
    "objective": "overload",
    "contingencies": "n-1-meshed",
    "new_bridges": False,
    "allow_new_overloads": True,
}
PRICED = {"contingencies": "n-1-meshed", "emergency_rating": 1.25, "overload_cost": 1000}
STRATEGIES = {
    "preventive": {"max_open": 3, "curative_rating": 1.0},
    "curative": {"max_open": 0, "curative": 1},
    "both": {"max_open": 3, "curative": 1},
}
_SAMPLE_SECONDS = 2.0


def _scheduled(name):
    net = grids.network(name)
    pps.apply(net, pps.run_ots(net, max_open=0))
    return net


def run(name, options):
    """The answer is applied. pandapower must give its flows, and the benchmark's own LODFs its overload."""
    import pandapower as pp

    measure.ready()
    net = _scheduled(name) if options.get("objective") == "overload" else grids.network(name)
    result, record = measure.timed(net, options)
    pps.apply(net, result)
    pp.rundcpp(net)
    data = result.data.isel(snapshot=0)
    data = data.isel(branch=data["status"].to_numpy())
    columns = {"line": "p_from_mw", "trafo": "p_hv_mw", "impedance": "p_from_mw"}
    pairs = zip(data["branch_table"].to_numpy(), data["branch_label"].to_numpy(), strict=True)
    flow = np.array([net[f"res_{table}"].at[label, columns[table]] for table, label in pairs])
    np.testing.assert_allclose(flow, data["flow"], atol=1e-4)
    arrays = (data[name].to_numpy() for name in ("from_node", "to_node", "susceptance", "limit"))
    factor = options.get("emergency_rating", 1.0) if "contingencies" in options else None
    np.testing.assert_allclose(plain.overload(*arrays, flow, factor), result.overload, rtol=1e-6, atol=1e-2)
    return record | {"splits": len(result.splits), "overload": [result.base_overload, result.overload]}


def strategy(name, options):
    """The dispatch and the strategy must keep the overload that the run claims, when checked anew."""
    measure.ready()
    net = grids.network(name)
    result, record = measure.timed(net, PRICED | {"emergency_rating": 1.5} | options)
    table = pps.check_security(net, result).violations
    after = (
        (table["limit"] * (table["switched"] / 100 - 1)).groupby(table["branch"]).max().clip(lower=0).sum()
    )
    if after > result.overload + 1e-2:
        raise AssertionError(
            f"{name}: the run claims {result.overload} MW of overload, the check finds {after}"
        )
    return record | {"curative": len(result.curative)}


def rates(name):
    """Topologies a second with all outages, on one core."""
    from pp_switching import pipeline
    from pp_switching.core.clock import Clock
    from pp_switching.opf.solvers import Solvers
    from pp_switching.runtime.threads import one_blas_thread
    from pp_switching.screening.evaluator import DcEvaluator

    measure.ready()
    net, random = _scheduled(name), np.random.default_rng(0)
    problem = pipeline.read(net, pipeline.read_options(net, OVERLOAD)).problem
    evaluator = DcEvaluator(problem, Solvers().opf(problem))
    with one_blas_thread:
        evaluator.evaluate(frozenset(), Clock())
        started, judged = time.monotonic(), 0
        while (seconds := time.monotonic() - started) < _SAMPLE_SECONDS:
            topology = frozenset(evaluator.actions[at] for at in random.choice(len(evaluator.actions), 3))
            judged += evaluator.evaluate(topology, Clock()) is not None
    return {"outages": len(problem.contingencies), "ours": judged / seconds}


def remedies(name):
    measure.ready()
    net = _scheduled(name)
    started = time.monotonic()
    table = pps.remedies(net, contingencies="n-1-meshed", allow_new_overloads=True)
    best = table[table["rank"] == 1]
    return {
        "seconds": time.monotonic() - started,
        "outages": len(best),
        "helped": int(best["action"].notna().sum()),
        "cleared": int((best["overload_after"] < 1e-6).sum()),
    }
