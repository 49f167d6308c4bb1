"""Every study of Hedman, O'Neill, Fisher and Oren (2008) on the 118-bus case.

    python examples/paper_studies.py OUT [--quick] [--effort 4] [--page docs/paper.md]

OUT gets each study as netCDF, the figures, tables.md and report.html. Run again, it reuses finished cases.
"""

import argparse
import math
import os
import platform
import re
import shutil
import time
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from paper_tables import write_tables

import pp_switching as pps
from pp_switching import report, studies

BOX, DIFFERENCE = {"angle_limit": 0.6}, {"angle_diff_limit": 0.6}
TO_PROVE = 600  # seconds


def joined(first, *others):
    """Sweeps of one problem as one study. Of two cases with one name, the later counts."""
    data = xr.concat(
        [study.data for study in (first, *others)],
        "case",
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="exact",
    )
    return studies.Study(data.drop_duplicates("case", keep="last").sortby("budget"))


def with_best_known(sweep, others, solve):
    """Solves a budget again if any study of the same problem has a cheaper topology within it."""
    for name, budget in sweep.table()[["case", "budget"]].to_numpy()[1:]:
        known = [
            study.result(case)
            for study in (sweep, *others)
            for case in study.table().query(f"actions <= {budget}")["case"]
        ]
        best = min(known, key=lambda result: result.cost)
        if best.cost < sweep.result(name).cost - 0.005:
            sweep = joined(sweep, solve(budgets=[int(budget) if budget < math.inf else None], start=best))
    return sweep


def run_studies(folder, quick, effort):
    net = pps.cases.ieee118_congested()
    budgets, near = ([1, 2], 1) if quick else (list(range(1, 11)), 5)
    effort *= 0.15 if quick else 1

    def run(name, study, **options):
        started = time.monotonic()
        done = study(net, checkpoint=name and folder / f"{name}.nc", **options)
        if not done.complete:
            raise SystemExit("Interrupted. Run the same command again to go on.")
        print(f"{name or 'again'}: {len(done.cases)} cases in {time.monotonic() - started:.0f} s", flush=True)
        return done

    def swept(name, **options):
        """The budgets get the time that a proof needs. The unrestricted case would use it up in vain."""
        first = run(name, studies.sweep, budgets=budgets, time_limit=TO_PROVE * effort, **options)
        options |= {"start": first.result(first.cases[-1]), "time_limit": 6 * effort}
        return joined(first, run(f"{name}_unrestricted", studies.sweep, budgets=[None], **options))

    dearest = net.poly_cost.nlargest(5, "cp1_eur_per_mw")
    generators = list(zip(dearest["et"], dearest["element"].astype(int), strict=True))
    halved = partial(studies.generator_costs, generators=generators, factors=[0.5])
    times = [effort * seconds for seconds in (1, 2, 4, 8, 16)]
    done = {
        "box": swept("box", **BOX),
        "difference": studies.ftrs(swept("difference", **DIFFERENCE)),
        "costs": run("costs", halved, budgets=budgets, time_limit=TO_PROVE * effort, **BOX),
        "stopping": run("stopping", studies.stopping_times, times=times, max_open=40, method="search", **BOX),
        "sequential": run(
            "sequential", studies.sequential, max_open=5 if quick else 15, time_limit=12 * effort, **BOX
        ),
        "loads": run("loads", studies.load_levels, levels=[0.8, 0.9, 1.1], time_limit=4 * effort, **BOX),
    }
    # They start from the sweep's answer for a budget that is meant to be proven, so the first is that answer.
    done["alternatives"] = run(
        "alternatives",
        studies.alternatives,
        count=2 if quick else 5,
        tolerance=0.01,
        max_open=near,
        start=done["box"].result(f"J={near}"),
        method="search",
        time_limit=2 * effort,
        **BOX,
    )
    others = [done[name] for name in ("stopping", "sequential", "alternatives")]
    again = partial(run, None, studies.sweep, time_limit=4 * effort, **BOX)
    done["box"] = with_best_known(done["box"], others, again)
    first = done["sequential"].table().query("group == '5 at a time'")["cost"].iloc[0]
    if not quick and first > done["box"].result("J=5").cost + 0.005:  # `sequential` takes no start
        print("The first step of five at a time ended above J=5. Try a higher --effort in a new folder.")
    return done


def draw_figures(done, folder):
    box, difference = done["box"], done["difference"]
    figures = {
        "fig01_settlement": partial(report.settlement, box),
        "fig02_load_payment": partial(report.load_payment, box),
        "fig03_lmp_changes": partial(report.lmp_changes, box),
        "fig04_lmp_extremes": partial(report.lmp_extremes, box),
        "fig05_lmp_shifts": partial(report.lmp_shifts, box),
        "fig06_congestion_rents": partial(report.congestion_rents, box),
        "fig07_effort": partial(report.solver_effort, box),
        "fig08_angle_difference": partial(report.settlement, difference),
        "fig09_generator_costs": partial(report.settlement, done["costs"]),
        "fig10_stopping_times": partial(report.settlement, done["stopping"]),
        "fig11_five_at_a_time": partial(report.settlement, done["sequential"], group="5 at a time"),
        "flowgate_prices": partial(report.flowgate_prices, box),
        "load_levels": partial(report.load_levels, done["loads"]),
        "ftr_adequacy": partial(report.ftr_adequacy, difference),
    }
    for name, draw in figures.items():
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        draw(figure.subplots())
        figure.savefig(folder / f"{name}.png", dpi=90)
    return [f"{name}.png" for name in figures]


def describe_run(done, effort):
    cases = pd.concat([study.table() for study in done.values()])["outcome"].value_counts()
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in cases.items())
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    return f"This run had `--effort {effort:g}` on {machine}. Its cases: {outcomes}."


def refresh_page(page, tables, folder, figures):
    """Replaces what lies between ``<!-- NAME -->`` and ``<!-- end -->``, and copies the figures."""
    text = re.sub(
        rf"<!-- ({'|'.join(tables)}) -->\n.*?<!-- end -->",
        lambda match: f"<!-- {match[1]} -->\n\n{tables[match[1]]}\n\n<!-- end -->",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    page.write_text(text, encoding="utf-8")
    (images := page.parent / "images" / "paper").mkdir(parents=True, exist_ok=True)
    for name in figures:
        shutil.copy(folder / name, images)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path, help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="few cases and short limits, to try it")
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on every time limit")
    parser.add_argument("--page", type=Path, help="a page whose tables and figures to refresh")
    arguments = parser.parse_args()
    folder = arguments.out
    folder.mkdir(parents=True, exist_ok=True)
    done = run_studies(folder, arguments.quick, arguments.effort)
    figures, tables = draw_figures(done, folder), write_tables(done)
    tables["run"] = describe_run(done, arguments.effort)
    text = "\n".join(f"## {name}\n\n{table}\n" for name, table in tables.items())
    (folder / "tables.md").write_text(text, encoding="utf-8")
    report.write_report(
        studies.ftrs(done["box"]), folder / "report.html", title="The 118-bus case", overwrite=True
    )
    if arguments.page:
        refresh_page(arguments.page, tables, folder, figures)
    print(tables["conclusions"])


if __name__ == "__main__":
    main()
