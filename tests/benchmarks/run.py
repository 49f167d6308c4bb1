"""The benchmarks: python tests/benchmarks/run.py [sections, such as table or splits]

Run it with nothing else on the machine. It rewrites the tables and the plot of docs/benchmarks.md. Finished
rows are kept in --log, so an interrupted run goes on where it stopped; delete that file to measure anew.
"""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import ac
import commercial
import congestion
import dc_outages
import grids
import measure
import openrao
import operator_file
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
    "case179_goc__api",
    "case240_pserc",
    "case3012wp_k",
]
NEVER_TUNED = ["case162_ieee_dtc", "case2383wp_k"]
TABLE = [*TUNED, *NEVER_TUNED, "case1354_pegase__api"]
LARGEST = "case78484_epigrids"
LARGE = [("case8387_pegase", SECONDS), (LARGEST, SECONDS), ("case8387_pegase", 3), ("case9241_pegase", 3)]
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
CURATIVE = ["case118_ieee", "case1354_pegase", "case2869_pegase"]
SPLIT = [grids.BLUMSACK, "case1354_pegase", "case2869_pegase", "case6470_rte"]
ONE_ACTION = {"max_open": 1, "splittable": "all"}
AC_TUNED = ["case5_pjm", "case30_ieee", "case24_ieee_rts__api", "case73_ieee_rts__api", "case118_ieee"]
AC_TUNED += ["case118_ieee__api", "case300_ieee", "case588_sdet", "case1354_pegase", "case2869_pegase"]


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def alone(measurement, *arguments):
    with processes(1) as pool:
        return pool.submit(measurement, *arguments).result()


def verified(name, runs, angle_limit=None):
    """Checks each run against the independent LP, which solves each topology once."""
    claims = [(frozenset(run["opened"]), run["cost"]) for run in runs]
    claims += [(frozenset(), run["base_cost"]) for run in runs]
    with processes(2) as pool:
        costs = {
            opened: pool.submit(measure.independent_cost, name, opened, angle_limit=angle_limit)
            for opened in dict(claims)
        }
        for opened, ours in claims:
            if not math.isclose(ours, theirs := costs[opened].result(), rel_tol=1e-6):
                raise AssertionError(f"{name}: the product says {ours}, the independent LP {theirs}")


def table_row(name, seeds):
    runs = [alone(measure.product, name, {"seed": seed}) for seed in range(seeds)]
    short = alone(measure.product, name, {"time_limit": SECONDS / 6})
    verified(name, [*runs, short])
    limit = alone(measure.independent_cost, name, (), False)
    return {"runs": runs, "short": short, "limit": limit, "tuned": name not in NEVER_TUNED}


def runs_in_box(name, angle_limit, each):
    runs = [alone(measure.product, name, {"angle_limit": angle_limit, **options}) for options in each]
    verified(name, runs, angle_limit)
    return runs


def commercial_row(name):
    with tempfile.TemporaryDirectory() as folder:
        path = commercial.write_case(grids.matpower_file(name), Path(folder) / f"{name}.m")
        limits = [{"time_limit": seconds} for seconds in (SECONDS / 6, SECONDS)]
        short, run = runs_in_box(path, commercial.ANGLE_LIMIT, limits)
    return {"short": short, "run": run, "published": commercial.PUBLISHED[name]}


def box_row(budget, seconds, seeds):
    each = [{"max_open": budget, "time_limit": seconds, "seed": seed} for seed in range(seeds)]
    return {"runs": runs_in_box(grids.PAPER, 0.6, each)}


def large_row(name, seconds):
    if name == LARGEST:
        return alone(measure.product_with_power_flow, name, {"time_limit": seconds})
    run = alone(measure.product, name, {"time_limit": seconds})
    verified(name, [run])
    return run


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


def scan_row(name):
    return alone(dc_outages.ours, name) | alone(dc_outages.peers, name)


def compiling_row(options=None):
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        return alone(dc_outages.first_call, options)


def openrao_row(tool, curative, seconds=SECONDS):
    with tempfile.TemporaryDirectory() as folder:
        problem = alone(openrao.write_case, openrao.CASE, Path(folder), curative), curative
        return alone(openrao.judged, *problem, alone(openrao.TOOLS[tool], *problem, seconds))


def curative_row(name, seconds=SECONDS):
    each = congestion.STRATEGIES.values()
    return {"runs": [alone(congestion.strategy, name, options | {"time_limit": seconds}) for options in each]}


def split_row(name, options):
    options = {"time_limit": SECONDS / 6, **options}
    return {"runs": [alone(congestion.run, name, options | more) for more in ({}, {"splittable": "all"})]}


def reading_row():
    """Each in a new process, as a user meets it."""
    runs = [alone(operator_file.reading, grids.FRANCE) for _ in range(3)]
    return {name: min(run[name] for run in runs) for name in runs[0]}


def ac_row(name):
    budget = {"max_open": 10}
    run = alone(ac.in_ac, name, budget | {"time_limit": SECONDS * (2 if name == "case2869_pegase" else 1)})
    costs = [alone(ac.in_dc, name, budget | {"ac_check": check}) for check in (False, True)]
    return run | alone(ac.one_opf, name) | {"dc": costs, "tuned": name in AC_TUNED}


def rows(arguments):
    """(section, key, how to measure it)"""
    for name in TABLE:
        yield "textbook", name, (alone, measure.textbook, name, SECONDS)
        yield "table", name, (table_row, name, arguments.seeds)
    for name in commercial.PUBLISHED:
        yield "commercial", name, (commercial_row, name)
    for name, seconds in LARGE:
        yield "large", f"{name} | {seconds}", (large_row, name, seconds)
    for budget, seconds, seeds in (*((budget, 3600, 1) for budget in range(5, 11)), (10, 5, 3), (None, 5, 3)):
        yield "box", f"{budget or 'any'} | {seconds}", (box_row, budget, seconds, seeds)
    for budget in range(1, 6):
        yield "proofs", str(budget), (proof_row, budget)
    for budget in (5, 10, 20, 30):
        yield "budgets", f"case2869_pegase | {budget}", (budget_row, "case2869_pegase", budget)
    for name in (grids.PAPER, "case1354_pegase", "case2869_pegase", "case6470_rte", "case13659_pegase"):
        yield "overhead", name, (alone, measure.overhead, name)
    for name, rating, options in SECURE:
        key = f"{name} | {rating} | {options.get('max_open', 'any')}"
        yield "security", key, (alone, measure.secure, name, rating, options)
    for name in OVERLOADED:
        yield "overload", name, (overload_row, name)
    for name in ("case13659_pegase", dc_outages.FRENCH):
        yield "scan", name, (scan_row, name)
    yield "compiling", "The DC scan", (compiling_row,)
    yield "compiling", "The proof by covers", (compiling_row, {"max_open": 2})
    in_ac = {"objective": "overload", "power_flow": "ac", "contingencies": "n-1", "max_open": 0}
    yield "compiling", "A fixed dispatch in AC", (compiling_row, in_ac)
    for name, seconds in (("case9241_pegase", 20), ("case13659_pegase", 20), ("case24464_goc", SECONDS)):
        yield "large-overload", f"{name} | {seconds}", (alone, dc_outages.large_run, name, seconds)
    for tool in openrao.TOOLS:
        yield "openrao", tool, (openrao_row, tool, False)
        yield "openrao-curative", tool, (openrao_row, tool, True)
    yield "openrao", "pp_switching, limited to 2.5 s", (openrao_row, "pp_switching", False, 2.5)
    yield "openrao-curative", "pp_switching, limited to 5 s", (openrao_row, "pp_switching", True, 5)
    for name in CURATIVE:
        yield "curative", name, (curative_row, name)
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
    for name in (grids.BLUMSACK, "case118_ieee__api", "case1354_pegase", "case2869_pegase"):
        yield "one-action", f"{name} | cost", (alone, congestion.run, name, ONE_ACTION)
    options = congestion.OVERLOAD | ONE_ACTION
    yield "one-action", "case1354_pegase | N-1 overload", (alone, congestion.run, "case1354_pegase", options)
    yield "one-action", "winter-a | N-1 overload", (alone, operator_file.one_action, grids.FRANCE)
    yield "reading", "winter-a", (reading_row,)
    for name in [*AC_TUNED, "case162_ieee_dtc"]:
        yield "ac", name, (ac_row, name)
    yield "day", grids.SCIGRID, (alone, measure.day, {"time_limit": 2 * SECONDS})


def is_wanted(section, key, only):
    if section in ("table", "textbook") and ("table" in only or key in only):
        return True
    return not only or section in only


def with_textbook(done, section, key):
    """The table's textbook MILP is logged apart, so that it need not be run each time."""
    record = done[section][key]
    return {"textbook": done["textbook"][key], **record} if section == "table" else record


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("only", nargs="*", help="sections, or cases of the table; all by default")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--log", type=Path, default=Path("build/benchmarks.json"))
    parser.add_argument(
        "--keep-textbook",
        action="store_true",
        help="take the table's textbook figures from the page where it has them, and mark them as earlier",
    )
    arguments = parser.parse_args()
    arguments.log.parent.mkdir(parents=True, exist_ok=True)
    done = json.loads(arguments.log.read_text()) if arguments.log.exists() else {}
    # In the log, the page's figures outlast a run of a few cases, which leaves only those on the page.
    done["textbook"] = page.earlier_textbook() | done.get("textbook", {})
    for section, key, (function, *parameters) in rows(arguments):
        known = done.get(section, {}).get(key)
        is_due = known is None or (known.get("earlier") and not arguments.keep_textbook)
        if is_due and is_wanted(section, key, arguments.only):
            done.setdefault(section, {})[key] = function(*parameters)
            arguments.log.write_text(json.dumps(done))
            print(section, page.row(section, key, with_textbook(done, section, key)), flush=True)
    sections = {}
    for section, key, _ in rows(arguments):
        if section != "textbook" and key in done.get(section, {}):
            sections.setdefault(section, {})[key] = with_textbook(done, section, key)
    page.rewrite(sections)


if __name__ == "__main__":
    main()
