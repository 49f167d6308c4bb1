"""Measurements as the tables and the plot of docs/benchmarks.md."""

import re
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[2] / "docs"


def _savings(run, cost):
    return round(100 * (1 - cost / run["base_cost"]), 9) + 0.0


def _at(run, seconds):
    if seconds >= run["seconds"]:
        return _savings(run, run["cost"])
    return _savings(
        run, min([cost for when, cost in run["history"] if when <= seconds], default=run["base_cost"])
    )


def _table(record):
    runs, textbook = record["runs"], record["textbook"]
    moments = [[_at(run, seconds) for run in runs] for seconds in (1, 10, np.inf)]
    proven = sum(run["status"] == "optimal" for run in runs)
    return [
        *(f"{median(figures):.3f}" + f" ({min(figures):.3f})" * (len(runs) > 1) for figures in moments),
        f"{_at(record['short'], np.inf):.3f}",
        "none" if textbook["cost"] is None else f"{_savings(runs[0], textbook['cost']):.3f}",
        f"{_savings(runs[0], record['limit']):.3f}",
        f"{median(_savings(run, run['bound']) for run in runs):.3f}",
        f"{median(run['actions'] for run in runs):.0f}",
        f"{proven} of {len(runs)}",
        " / ".join(
            f"{max(run['seconds'] for run in some):.1f}" for some in (runs, [record["short"]], [textbook])
        ),
        f"{max(run['megabytes'] for run in runs):.0f}",
    ]


def _proofs(record):
    run, textbook = record["run"], record["textbook"]
    return [
        f"{run['cost']:.3f} ({run['status']})",
        f"{run['seconds']:.2f}",
        f"{textbook['cost']:.3f} ({'optimal' if textbook['proven'] else 'feasible'})",
        f"{textbook['seconds']:.1f}",
        f"{textbook['seconds'] / run['seconds']:.1f}",
    ]


def _outcome(run):
    return [
        f"{run['base_cost']:.2f}",
        *(f"{_savings(run, run[name]):.3f}" for name in ("cost", "bound")),
        str(run["actions"]),
        f"{run['seconds']:.1f}",
        f"{run['megabytes']:.0f}",
        f"{run['loading']:.4f}",
    ]


def _overload(run):
    return [
        *(f"{figure:.2f}" for figure in run["overload"]),
        run["status"],
        f"{run['history'][-1][0]:.1f} / {run['seconds']:.1f}",
        f"{run['megabytes']:.0f}",
        str(run["outages"]),
        *(f"{run[name]:.3g}" for name in ("ours", "pandapower")),
        f"{run['ours'] / run['pandapower']:.0f}",
    ]


def _priced(run):
    return [
        f"{run['base_cost']:.2f}",
        f"{_savings(run, run['cost']):.3f}",
        *(f"{figure:.1f}" for figure in run["overload"]),
        f"{run['seconds']:.1f}",
        f"{run['megabytes']:.0f}",
    ]


def _splits(record):
    opening, splitting = record["runs"]
    return [
        *(f"{_savings(run, run['cost']):.3f}" for run in record["runs"]),
        f"{splitting['cost']:.2f}",
        f"{splitting['splits']} of {splitting['actions']}",
        f"{opening['history'][-1][0]:.1f} / {splitting['history'][-1][0]:.1f}",
        f"{splitting['megabytes']:.0f}",
    ]


def _seconds(run, name):
    return "not run" if name not in run else "no solution" if run[name] is None else f"{run[name]:.2f}"


def _ac(run):
    return [
        f"{run['base_cost']:.1f}",
        *(
            "no solution" if cost is None else f"{_savings(run, cost):.3f}"
            for cost in (*run["dc"], run["cost"])
        ),
        f"{_savings(run, run['bound']):.2f}",
        str(run["actions"]),
        f"{run['history'][-1][0]:.1f} / {run['seconds']:.1f}",
        f"{run['megabytes'] + run['worker']:.0f}",
        *(_seconds(run, name) for name in ("ours", "runopp")),
    ]


_CELLS = {
    "ac": _ac,
    "table": _table,
    "proofs": _proofs,
    "budgets": lambda record: [f"{_at(run, np.inf):.3f}" for run in record["runs"]],
    "overhead": lambda record: [
        str(record["buses"]),
        f"{record['seconds']:.3f}",
        f"{record['first_lp']:.3f}",
    ],
    "security": _outcome,
    "overload": _overload,
    "priced": _priced,
    "few": lambda run: [f"{_savings(run, run['cost']):.3f}", str(run["actions"]), f"{run['seconds']:.1f}"],
    "remedies": lambda run: [
        *(str(run[name]) for name in ("outages", "helped", "cleared")),
        f"{run['seconds']:.1f}",
    ],
    "splits": _splits,
    "day": lambda run: [*_outcome(run), f"{run['mismatch']:.1e}"],
}


def row(section, key, record):
    name = key if record.get("tuned", True) else f"{key} †"
    return f"| {' | '.join([name, *_CELLS[section](record)])} |"


def rewrite(sections):
    """Replaces the rows of the table that follows each section's comment in the page."""
    path = DOCS / "benchmarks.md"
    text = path.read_text("utf-8")
    for section, records in sections.items():
        lines = "".join(row(section, key, record) + "\n" for key, record in records.items())
        text = re.sub(rf"(<!-- {section} -->\n\n.*\n.*\n)(\|.*\n)*", rf"\g<1>{lines}", text)
    path.write_text(text, "utf-8")
    if "table" in sections:
        _plot(sections["table"])


def _plot(records):
    records = {
        name: record for name, record in records.items() if _savings(record["runs"][0], record["limit"]) > 0.2
    }
    lines = max(-(-len(records) // 4), 1)
    figure = Figure(figsize=(11, 2.1 * lines + 0.8), layout="constrained")
    panels = list(figure.subplots(lines, 4, sharex=True, squeeze=False).flat)
    times = np.geomspace(0.1, 60, 200)
    for axes, (name, record) in zip(panels, records.items(), strict=False):
        first, textbook = record["runs"][0], record["textbook"]["cost"]
        limit = _savings(first, record["limit"])
        for run in record["runs"]:
            axes.plot(
                times, [_at(run, when) for when in times], color="#0072B2", linewidth=1, label="each seed"
            )
        axes.axhline(limit, color="black", linestyle=":", label="limit: no voltage law")
        if textbook is not None:
            savings = _savings(first, textbook)
            label = "textbook MILP" + (", dearer than not switching" if savings < 0 else "")
            axes.plot(60, max(savings, 0), "v" if savings < 0 else "o", color="#D55E00", label=label)
        axes.set(xscale="log", ylim=(-0.08 * limit, 1.08 * limit))
        axes.set_title(name + " †" * (not record["tuned"]), fontsize=10)
    for axes in panels[len(records) :]:
        axes.set_visible(False)
    entries = {line.get_label(): line for axes in panels for line in axes.lines}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("Time since the call (s)")
    figure.supylabel("Savings (% of the unswitched cost)")
    figure.savefig(DOCS / "images" / "savings_over_time.png", dpi=90)
