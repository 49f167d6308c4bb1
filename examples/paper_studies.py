"""Every study of Hedman, O'Neill, Fisher and Oren (2008) on the 118-bus case, in about five minutes.

    python examples/paper_studies.py OUT [--quick] [--effort 4] [--page docs/paper.md]

OUT gets each study as netCDF, the figures, tables.md and report.html. Run again, it reuses finished cases.
"""

import argparse
import os
import platform
import re
import shutil
import time
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import pp_switching as pps
from pp_switching import report, studies

BOX, DIFFERENCE = "angle box", "angle difference"
TERMS = ["generation_cost", "generation_revenue", "generation_rent", "congestion_rent", "load_payment"]
# The paper's Table II for J = 0 to 10 and its best solution. It gives J = 0's limits in the text.
PAPER_WITH_RENT = [161, 155, 159, 155, 154, 152, 149, 151, 147, 137, 133, 97]
PAPER_LOADS = {0.8: "875.61, 871.63, 871.63", 0.9: "17 % saved", 1.0: "24.9 % saved", 1.1: "12 % saved"}


def run_studies(folder, quick, effort):
    net = pps.cases.ieee118_congested()
    budgets = [0, 1, 2] if quick else [*range(11)]
    dearest = net.poly_cost.nlargest(5, "cp1_eur_per_mw")
    generators = list(zip(dearest["et"], dearest["element"].astype(int), strict=True))
    effort *= 0.15 if quick else 1
    box = {"angle_limit": 0.6}
    search = {"method": "search", **box}
    times = [effort * seconds for seconds in (1, 2, 4, 8, 16, 24)]
    plans = {
        "angles": partial(
            studies.angle_limits, budgets=[*budgets, None], time_limit=4 * effort, method="search"
        ),
        "proofs": partial(studies.sweep, budgets=budgets[:5], time_limit=9 * effort, **box),
        "costs": partial(
            studies.generator_costs,
            generators=generators,
            factors=[0.5],
            budgets=budgets,
            time_limit=3 * effort,
            **search,
        ),
        "stopping": partial(studies.stopping_times, times=times, max_open=40, **search),
        "sequential": partial(studies.sequential, max_open=5 if quick else 15, time_limit=18 * effort, **box),
        "loads": partial(studies.load_levels, time_limit=4 * effort, **search),
        "alternatives": partial(
            studies.alternatives,
            count=2 if quick else 4,
            tolerance=0.01,
            max_open=10,
            time_limit=4 * effort,
            **search,
        ),
    }
    done = {}
    for name, plan in plans.items():
        started = time.monotonic()
        done[name] = plan(net, checkpoint=folder / f"{name}.nc")
        if not done[name].complete:
            raise SystemExit("Interrupted. Run the same command again to go on.")
        print(f"{name}: {len(done[name].cases)} cases in {time.monotonic() - started:.0f} s", flush=True)
    done["angles"] = studies.ftrs(done["angles"])
    return done


def draw_figures(done, folder):
    angles = done["angles"]
    figures = {
        "fig01_settlement": partial(report.settlement, angles),
        "fig02_load_payment": partial(report.load_payment, angles),
        "fig03_lmp_changes": partial(report.lmp_changes, angles),
        "fig04_lmp_extremes": partial(report.lmp_extremes, angles),
        "fig05_lmp_shifts": partial(report.lmp_shifts, angles),
        "fig06_congestion_rents": partial(report.congestion_rents, angles),
        "fig07_effort": partial(report.solver_effort, done["proofs"]),
        "fig08_angle_difference": partial(report.settlement, angles, group=DIFFERENCE),
        "fig09_generator_costs": partial(report.settlement, done["costs"]),
        "fig10_stopping_times": partial(report.settlement, done["stopping"]),
        "fig11_five_at_a_time": partial(report.settlement, done["sequential"], group="5 at a time"),
        "flowgate_prices": partial(report.flowgate_prices, angles),
        "load_levels": partial(report.load_levels, done["loads"]),
        "ftr_adequacy": partial(report.ftr_adequacy, angles, group=DIFFERENCE),
    }
    for name, draw in figures.items():
        figure = Figure(figsize=(7.5, 3.6), layout="constrained")
        draw(figure.subplots())
        figure.savefig(folder / f"{name}.png", dpi=90)
    return [f"{name}.png" for name in figures]


def overview(study, group=""):
    """A row for each case of a group, with its totals."""
    table = study.table("cases").set_index("case")
    totals = study.table("settlement").pivot(index="case", columns="term", values="value")[TERMS]
    table = table.join(totals).join(study.table("changes").set_index("case").drop(columns="actions"))
    table = table[table["group"] == group] if group else table
    return table.rename(index=lambda name: name.removeprefix(f"{group}, "))


def markdown(table, *columns):
    def text(column, value):
        if isinstance(value, str) or pd.isna(value):
            return value if isinstance(value, str) else ""
        if column in ("savings", "gap"):
            return f"{100 * value + 1e-9:.1f} %"
        return f"{value:.2f}" if column in ("cost", "seconds", "worst_shortfall") else f"{value:.0f}"

    columns = columns or tuple(table.columns)
    rows = [
        [table.index.name or "", *(column.replace("_", " ") for column in columns)],
        ["---"] * (1 + len(columns)),
    ]
    rows += [
        [str(name), *(text(column, row[column]) for column in columns)] for name, row in table.iterrows()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def write_tables(done):
    angles = done["angles"]
    box, difference = overview(angles, BOX), overview(angles, DIFFERENCE)

    def of(name, group=BOX):
        table = angles.table(name).set_index("case")
        return table.rename(index=lambda case: case.removeprefix(f"{group}, ")).loc[box.index]

    congestion = of("congestion").assign(
        in_the_paper=[PAPER_WITH_RENT[int(min(budget, 11))] for budget in box["budget"]]
    )
    loads = done["loads"].table("cases").assign(kind=lambda table: table["case"].str.split(", ").str[1])
    loads["shown"] = [row.outcome if pd.isna(row.cost) else f"{row.cost:.2f}" for row in loads.itertuples()]
    levels = loads.pivot(index="setting", columns="kind", values="shown")[
        ["unswitched", "switched", "no network"]
    ]
    levels = levels.join(loads[loads["kind"] == "switched"].set_index("setting")[["savings", "actions"]])
    levels["in_the_paper"] = levels.index.map(PAPER_LOADS)
    sure = ("outcome", "gap", "actions", "cost", "savings")
    return {
        "sweep": markdown(box, *sure, *TERMS[1:]),
        "congestion": markdown(congestion.join(box[["newly_switched", "switched_back"]])),
        "effort": markdown(
            done["proofs"].table("effort").set_index("case"),
            "outcome",
            "gap",
            "variables",
            "binaries",
            "constraints",
            "seconds",
            "nodes",
            "simplex_iterations",
        ),
        "difference": markdown(
            difference.join(of("ftr", DIFFERENCE)), *sure, "congestion_rent", "worst_shortfall"
        ),
        "costs": markdown(overview(done["costs"], "costs at 50 %"), *sure, *TERMS[1:]),
        "stopping": markdown(
            overview(done["stopping"]), "actions", "kept", "cost", "savings", "load_payment"
        ),
        "sequential": markdown(
            overview(done["sequential"], "5 at a time"), "newly_switched", "cost", "savings", *TERMS[1:]
        ),
        "loads": markdown(levels.rename(index="{:.0%}".format).rename_axis("load")),
        "alternatives": markdown(overview(done["alternatives"]), "actions", "cost", *TERMS[1:]),
        "conclusions": markdown(
            pd.DataFrame(conclusions(done), columns=["The paper", "Holds", "Here"]).set_index("The paper")
        ),
    }


def conclusions(done):
    """Each of the paper's findings, with the test that decides whether it holds here."""
    box, difference = overview(done["angles"], BOX), overview(done["angles"], DIFFERENCE)
    base, switched, best = (
        box.iloc[0],
        box.iloc[1:],
        max(each["savings"].max() for each in (box, overview(done["stopping"]))),
    )
    three, last = box["savings"][box["budget"] <= 3].max(), overview(done["costs"], "costs at 50 %").iloc[-1]
    steps = box[["cost", "load_payment"]].diff().abs().max()
    greedy = overview(done["sequential"], "1 at a time")["savings"].max()
    fives = overview(done["sequential"], "5 at a time")["savings"].max()
    low = overview(done["loads"], "load at 80 %")["savings"]["switched"]
    near = (
        overview(done["alternatives"])
        .iloc[1:][["cost", "load_payment"]]
        .agg(lambda values: values.max() - values.min())
    )
    ftr = done["angles"].table("ftr").set_index("case").filter(like=DIFFERENCE, axis=0).iloc[1:]
    lower = (switched["load_payment"] < base["load_payment"] - 0.01).sum()
    higher = (switched["generation_rent"] > base["generation_rent"] + 0.01).sum()
    less_rent = (switched["congestion_rent"] < base["congestion_rent"] - 0.01).sum()
    undone, short = (box["switched_back"] != "").sum(), (ftr["worst_shortfall"] > 0).sum()
    count, same = len(switched), box["savings"][last.name]
    findings = [
        (
            "Switching saves about 25 %",
            best > 0.23 or None,  # a search that stops short refutes nothing
            f"{best:.1%} in the box, {difference['savings'].max():.1%} without",
        ),
        ("Three openings give most of it", three > best / 2, f"{three:.1%} of {best:.1%}"),
        (
            "Payments jump while cost falls smoothly",
            steps["load_payment"] > 3 * steps["cost"],
            f"From one J to the next, cost moves by up to {steps['cost']:.0f} "
            f"and load payment by {steps['load_payment']:.0f}",
        ),
        ("Load payment mostly falls", lower > count / 2, f"In {lower} of {count} cases"),
        ("Generation rent mostly rises", higher > count / 2, f"In {higher} of {count} cases"),
        ("Congestion rent mostly falls", less_rent > count / 2, f"In {less_rent} of {count} cases"),
        ("Open sets are not nested", undone > 0, f"A branch goes back in at {undone} of {count} steps"),
        (
            "The five dearest generators do not drive the savings",
            last["savings"] > 0.8 * same,
            f"At {last.name}, {last['savings']:.1%} with their costs halved against {same:.1%} "
            "(holds above four fifths)",
        ),
        (
            "Five at a time comes within a point of the best",
            fives > best - 0.01,
            f"{fives:.1%}; one at a time {greedy:.1%}",
        ),
        ("At 80 % load there is little to gain", low < 0.01, f"{low:.1%}"),
        (
            "Topologies of nearly equal cost differ in payments",
            near["load_payment"] > 3 * near["cost"],
            f"They differ by {near['cost']:.0f} in cost and {near['load_payment']:.0f} in load payment",
        ),
        (
            "FTRs stay revenue adequate (unproven there)",
            short == 0,
            f"Some feasible portfolio falls short in {short} of {len(ftr)} cases, "
            f"by up to {ftr['worst_shortfall'].max():.0f}",
        ),
    ]
    return [
        (
            claim,
            {True: "yes", False: "no", None: "not reached"}[None if holds is None else bool(holds)],
            evidence.replace("%", " %").replace("  ", " "),
        )
        for claim, holds, evidence in findings
    ]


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
    report.write_report(done["angles"], folder / "report.html", title="The 118-bus case", overwrite=True)
    if arguments.page:
        refresh_page(arguments.page, tables, folder, figures)
    print(tables["conclusions"])


if __name__ == "__main__":
    main()
