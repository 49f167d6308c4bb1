"""The benchmarks: python tests/benchmarks/run.py [sections, such as table or splits]

Run it with nothing else on the machine. It rewrites the tables and the plot of docs/benchmarks.md. Finished
rows are kept in --log, so an interrupted run goes on where it stopped; delete that file to measure anew.
"""

import argparse
import itertools
import json
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import ac
import congestion
import grids
import measure
import page

SECONDS = 60
TUNED = [
    grids.PAPER,
    "case118_ieee__api",
    "case300_ieee",
    "case588_sdet",
    "case1354_pegase",
    "case2869_pegase",
    "case3375wp_k",
    "case6470_rte",
    grids.SCIGRID,
    "case118_ieee",
    "case1888_rte",
    "case9241_pegase",
    "case13659_pegase",
]
NEVER_TUNED = ["case162_ieee_dtc", "case179_goc__api", "case240_pserc", "case2383wp_k", "case3012wp_k"]
SECURE = [("case118_ieee", 1.5, {"max_open": 1}), ("case118_ieee", 1.5, {}), ("case2383wp_k", 1.5, {})]
OVERLOADED = [
    "case57_ieee",
    grids.BLUMSACK,
    "case118_ieee",
    "case300_ieee",
    "case1354_pegase",
    "case2869_pegase",
]
INSECURE = ["case300_ieee", "case588_sdet", "case1354_pegase", "case2869_pegase"]
SPLIT = [grids.BLUMSACK, "case1354_pegase", "case2869_pegase", "case6470_rte"]
AC_TUNED = ["case5_pjm", "case30_ieee", "case24_ieee_rts__api", "case73_ieee_rts__api", "case118_ieee"]
AC_TUNED += ["case118_ieee__api", "case300_ieee", "case588_sdet", "case1354_pegase", "case2869_pegase"]


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def alone(measurement, *arguments):
    with processes(1) as pool:
        return pool.submit(measurement, *arguments).result()


def verified(name, runs):
    """Checks each run against the independent LP, and returns the cost without the voltage law."""
    with processes(2) as pool:
        base, limit = (pool.submit(measure.independent_cost, name, (), law) for law in (True, False))
        costs = [pool.submit(measure.independent_cost, name, run["opened"]) for run in runs]
        for run, cost in zip(runs, costs, strict=True):
            for ours, theirs in ((run["cost"], cost.result()), (run["base_cost"], base.result())):
                if not math.isclose(ours, theirs, rel_tol=1e-6):
                    raise AssertionError(f"{name}: the product says {ours}, the independent LP {theirs}")
        return limit.result()


def table_row(name, seeds):
    runs = [alone(measure.product, name, {"seed": seed}) for seed in range(seeds)]
    textbook = alone(measure.textbook, name, SECONDS)
    short = alone(measure.product, name, {"time_limit": SECONDS / 6})
    limit = verified(name, [*runs, short])
    return {"runs": runs, "short": short, "textbook": textbook, "limit": limit, "tuned": name in TUNED}


def proof_row(budget):
    run = alone(measure.product, grids.PAPER, {"max_open": budget})
    verified(grids.PAPER, [run])
    return {"run": run, "textbook": alone(measure.textbook, grids.PAPER, 10 * SECONDS, budget)}


def budget_row(name, budget):
    """The search beside taking the best opening one at a time."""
    options = {"max_open": budget, "time_limit": SECONDS / 4}
    runs = [alone(measure.product, name, options | more) for more in ({}, {"method": "sequential"})]
    verified(name, runs)
    return {"runs": runs}


def overload_row(name):
    options = congestion.OVERLOAD | {"max_open": 3, "time_limit": SECONDS / 3}
    return alone(congestion.run, name, options) | alone(congestion.rates, name)


def split_row(name, options):
    options = {"time_limit": SECONDS / 6, **options}
    return {"runs": [alone(congestion.run, name, options | more) for more in ({}, {"splittable": "all"})]}


def ac_row(name):
    budget = {"max_open": 10}
    run = alone(ac.in_ac, name, budget | {"time_limit": SECONDS * (2 if name == "case2869_pegase" else 1)})
    costs = [alone(ac.in_dc, name, budget | {"ac_check": check}) for check in (False, True)]
    return run | alone(ac.one_opf, name) | {"dc": costs, "tuned": name in AC_TUNED}


def rows(arguments):
    """(section, key, how to measure it)"""
    for name in TUNED + NEVER_TUNED:
        yield "table", name, (table_row, name, arguments.seeds)
    for budget in range(1, 6):
        yield "proofs", str(budget), (proof_row, budget)
    for budget in (5, 10):
        yield "budgets", f"case2869_pegase | {budget}", (budget_row, "case2869_pegase", budget)
    for name in (grids.PAPER, "case1354_pegase", "case2869_pegase", "case6470_rte", "case13659_pegase"):
        yield "overhead", name, (alone, measure.overhead, name)
    for name, rating, options in SECURE:
        key = f"{name} | {rating} | {options.get('max_open', 'any')}"
        yield "security", key, (alone, measure.secure, name, rating, options)
    for name in OVERLOADED:
        yield "overload", name, (overload_row, name)
    for name in INSECURE:
        yield "priced", name, (alone, congestion.run, name, congestion.PRICED | {"max_open": 10})
    for name in (grids.BLUMSACK, "case1354_pegase"):
        yield "few", name, (alone, congestion.run, name, {"keep_savings": 0.95})
    for name in ("case300_ieee", "case2869_pegase"):
        yield "remedies", name, (alone, congestion.remedies, name)
    for name, budget in [*itertools.product(SPLIT, (1, 3, 10)), ("case118_ieee__api", 1)]:
        yield "splits", f"{name} | cost | {budget}", (split_row, name, {"max_open": budget})
    options = congestion.OVERLOAD | {"max_open": 3}
    yield "splits", "case1354_pegase | N-1 overload | 3", (split_row, "case1354_pegase", options)
    for name in [*AC_TUNED, "case162_ieee_dtc"]:
        yield "ac", name, (ac_row, name)
    yield "day", grids.SCIGRID, (alone, measure.day, {"time_limit": 2 * SECONDS})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("only", nargs="*", help="sections, or cases of the table; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("build/benchmarks.json"))
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    done = json.loads(arguments.log.read_text()) if arguments.log.exists() else {}
    for section, key, (function, *parameters) in rows(arguments):
        wanted = (
            not arguments.only or section in arguments.only or (section == "table" and key in arguments.only)
        )
        if wanted and key not in done.get(section, {}):
            done.setdefault(section, {})[key] = record = function(*parameters)
            arguments.log.write_text(json.dumps(done))
            print(section, page.row(section, key, record), flush=True)
    order = {(section, key): place for place, (section, key, _) in enumerate(rows(arguments))}
    page.rewrite(
        {name: dict(sorted(part.items(), key=lambda row: order[name, row[0]])) for name, part in done.items()}
    )


if __name__ == "__main__":
    main()
