"""The studies of paper_studies.py as Markdown tables."""

import pandas as pd
import paper_verdicts as verdicts

TERMS = ["generation_cost", "generation_revenue", "generation_rent", "congestion_rent", "load_payment"]
# The paper's Table II for J = 0 to 10 and its best solution. It gives J = 0's limits in the text.
PAPER_WITH_RENT = [161, 155, 159, 155, 154, 152, 149, 151, 147, 137, 133, 97]
PAPER_LOADS = {0.8: "875.61, 871.63, 871.63", 0.9: "17 % saved", 1.1: "12 % saved"}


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
        return f"{value:.2f}" if column in ("cost", "bound", "seconds", "worst_shortfall") else f"{value:.0f}"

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
    box, difference = overview(done["box"]), overview(done["difference"])
    halved, near = overview(done["costs"], "costs at 50 %"), overview(done["alternatives"])
    fives, single = (overview(done["sequential"], f"{step} at a time") for step in (5, 1))
    low = overview(done["loads"], "load at 80 %").loc["switched"]
    ftr = done["difference"].table("ftr").set_index("case")
    findings = [
        *verdicts.on_savings(box, difference, halved, fives, single, low),
        *verdicts.on_payments(box),
        *verdicts.on_examples(near.iloc[1:], ftr.iloc[1:]),
    ]
    congestion = (
        done["box"]
        .table("congestion")
        .set_index("case")
        .assign(in_the_paper=[PAPER_WITH_RENT[int(min(budget, 11))] for budget in box["budget"]])
    )
    loads = done["loads"].table("cases").assign(kind=lambda table: table["case"].str.split(", ").str[1])
    loads["shown"] = [row.outcome if pd.isna(row.cost) else f"{row.cost:.2f}" for row in loads.itertuples()]
    levels = loads.pivot(index="setting", columns="kind", values="shown")[
        ["unswitched", "switched", "no network"]
    ]
    levels = levels.join(
        loads[loads["kind"] == "switched"].set_index("setting")[["savings", "gap", "actions"]]
    )
    levels["in_the_paper"] = levels.index.map(PAPER_LOADS)
    sure = ("outcome", "gap", "actions", "cost", "bound", "savings")
    return {
        "sweep": markdown(box, *sure, *TERMS[1:]),
        "congestion": markdown(congestion.join(box[["newly_switched", "switched_back"]])),
        "effort": markdown(
            done["box"].table("effort").set_index("case"),
            "outcome",
            "gap",
            "variables",
            "binaries",
            "constraints",
            "seconds",
            "nodes",
            "simplex_iterations",
        ),
        "difference": markdown(difference.join(ftr), *sure, "congestion_rent", "worst_shortfall"),
        "costs": markdown(halved, *sure, *TERMS[1:]),
        "stopping": markdown(
            overview(done["stopping"]), "actions", "kept", "cost", "savings", "load_payment"
        ),
        "sequential": markdown(fives, "newly_switched", "cost", "savings", *TERMS[1:]),
        "loads": markdown(levels.rename(index="{:.0%}".format).rename_axis("load")),
        "alternatives": markdown(near, "actions", "cost", *TERMS[1:]),
        "conclusions": markdown(verdicts.table(findings)),
    }
