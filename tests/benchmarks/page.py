"""Measurements as the tables and the plot of docs/benchmarks.md."""

import re
from pathlib import Path
from statistics import median

import numpy as np
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = DOCS / "benchmarks.md"


def _savings(run, cost):
    return round(100 * (1 - cost / run["base_cost"]), 9) + 0.0


def _at(run, seconds):
    if seconds >= run["seconds"]:
        return _savings(run, run["cost"])
    return _savings(
        run, min([cost for when, cost in run["history"] if when <= seconds], default=run["base_cost"])
    )


def _textbook_savings(record):
    """None where the textbook MILP found nothing."""
    textbook = record["textbook"]
    if textbook.get("cost") is None:
        return textbook.get("savings")
    return _savings(record["runs"][0], textbook["cost"])


def _textbook_cells(record):
    """Its savings and its seconds."""
    textbook, savings = record["textbook"], _textbook_savings(record)
    mark = " ‡" * textbook.get("earlier", False)
    return ("none" if savings is None else f"{savings:.3f}") + mark, f"{textbook['seconds']:.1f}"


def earlier_textbook():
    """The textbook figures that the page has now, by case."""
    found, figures = re.search(_pattern("table"), PAGE.read_text("utf-8")), {}
    header, _, *lines = (re.split(r" *\| *", line)[1:-1] for line in found[0].splitlines()[2:])
    for cells in (dict(zip(header, line, strict=True)) for line in lines):
        savings = cells["Textbook"].removesuffix(" ‡")
        figures[cells["Case"].removesuffix(" †")] = {
            "savings": None if savings == "none" else float(savings),
            "seconds": float(cells["Seconds: longest / short / textbook"].split("/")[-1]),
            "earlier": True,
        }
    return figures


def _table(record):
    runs, (textbook, textbook_seconds) = record["runs"], _textbook_cells(record)
    moments = [[_at(run, seconds) for run in runs] for seconds in (1, 10, np.inf)]
    proven = sum(run["status"] == "optimal" for run in runs)
    return [
        *(f"{median(figures):.3f}" + f" ({min(figures):.3f})" * (len(runs) > 1) for figures in moments),
        f"{_at(record['short'], np.inf):.3f}",
        textbook,
        f"{_savings(runs[0], record['limit']):.3f}",
        f"{median(_savings(run, run['bound']) for run in runs):.3f}",
        f"{median(run['actions'] for run in runs):.0f}",
        f"{100 * max(run['gap'] for run in runs):.3f} ({proven} of {len(runs)})",
        f"{max(run['seconds'] for run in runs):.1f} / {record['short']['seconds']:.1f} / {textbook_seconds}",
        f"{max(run['megabytes'] for run in runs):.0f}",
    ]


def _commercial(record):
    run, (best, bound) = record["run"], record["published"]
    costs = run["base_cost"], best, record["short"]["cost"], run["cost"], bound, run["bound"]
    return [*(f"{cost:.0f}" for cost in costs), run["status"], f"{run['seconds']:.1f}"]


def _box(record):
    runs = record["runs"]
    return [
        " / ".join(f"{run['cost']:.2f}" for run in runs),
        f"{min(run['bound'] for run in runs):.2f}",
        " / ".join(run["status"] for run in runs),
        f"{max(run['seconds'] for run in runs):.1f}",
    ]


def _large(run):
    return [
        *(f"{_at(run, seconds):.3f}" for seconds in (30, np.inf)),
        f"{_savings(run, run['bound']):.3f}" if np.isfinite(run["bound"]) else "none",
        str(run["actions"]),
        f"{run['seconds']:.1f}",
        f"{run['megabytes']:.0f}",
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
        f"{run['ours']:.0f}",
    ]


def _scan(record):
    figures = (record[name] for name in ("worst", "on_two", "flows", "lightsim2grid", "pypowsybl"))
    return [str(record["outages"]), *(f"{seconds:.2f}" for seconds in figures)]


def _large_overload(run):
    return [
        *(f"{figure:.0f}" for figure in run["overload"]),
        str(run["actions"]),
        f"{run['history'][-1][0]:.1f} / {run['seconds']:.1f}",
        f"{run['megabytes']:.0f}",
    ]


def _openrao(run):
    return [
        ", ".join(sorted(run["opened"])) or "none",
        *(f"{run[name]:.2f}" for name in ("overload", "worst")),
        str(run["new_bridges"]),
        *(f"{run[name]:.1f}" if name in run else "" for name in ("found", "seconds")),
        run.get("status", ""),
    ]


def _openrao_curative(run):
    opened, *rest = _openrao(run)
    return [opened, ", ".join(map(str, run["taps"].values())) or "0", str(len(run["curative"])), *rest]


def _curative(record):
    runs = record["runs"]
    return [
        f"{runs[0]['base_cost']:.0f}",
        *(f"{_savings(run, run['cost']):.2f}" for run in runs),
        " / ".join(str(run["curative"]) for run in runs[1:]),
        " / ".join(f"{run['seconds']:.0f}" for run in runs),
        f"{max(run['megabytes'] for run in runs):.0f}",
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
        f"{run['megabytes']:.0f}",
        *(_seconds(run, name) for name in ("ours", "runopp")),
    ]


_CELLS = {
    "ac": _ac,
    "table": _table,
    "textbook": lambda run: [str(run["cost"]), f"{run['seconds']:.1f}"],  # printed only
    "commercial": _commercial,
    "large": _large,
    "box": _box,
    "proofs": _proofs,
    "budgets": lambda record: [f"{_at(run, np.inf):.3f}" for run in record["runs"]],
    "overhead": lambda record: [
        str(record["buses"]),
        f"{record['seconds']:.3f}",
        f"{record['first_lp']:.3f}",
    ],
    "security": _outcome,
    "overload": _overload,
    "scan": _scan,
    "compiling": lambda record: [f"{record['seconds']:.1f}"],
    "large-overload": _large_overload,
    "openrao": _openrao,
    "openrao-curative": _openrao_curative,
    "curative": _curative,
    "priced": _priced,
    "few": lambda run: [f"{_savings(run, run['cost']):.3f}", str(run["actions"]), f"{run['seconds']:.1f}"],
    "remedies": lambda run: [
        *(str(run[name]) for name in ("outages", "helped", "cleared")),
        f"{run['seconds']:.1f}",
    ],
    "splits": _splits,
    "one-action": lambda run: [
        *(f"{run[name]:.2f}" for name in ("base_cost", "cost")),
        run["status"],
        f"{run['seconds']:.1f}",
    ],
    "reading": lambda run: [
        f"{run['load']:.2f}",
        *(f"{run[name]:.2f} ({run[name] / run['load']:.1f})" for name in ("first", "second")),
        f"{run['splits']} in {run['stations']}",
        f"{run['listing']:.1f}",
    ],
    "day": lambda run: [*_outcome(run), f"{run['mismatch']:.1e}"],
}


def row(section, key, record):
    name = key if record.get("tuned", True) else f"{key} †"
    return f"| {' | '.join([name, *_CELLS[section](record)])} |"


def _pattern(section):
    """The section's comment with the table's head, and then its rows."""
    return rf"(<!-- {section} -->\n\n.*\n.*\n)(\|.*\n)*"


def rewrite(sections):
    """Replaces the rows of the table that follows each section's comment in the page."""
    text = PAGE.read_text("utf-8")
    for section, records in sections.items():
        lines = "".join(row(section, key, record) + "\n" for key, record in records.items())
        text = re.sub(_pattern(section), rf"\g<1>{lines}", text)
    PAGE.write_text(text, "utf-8")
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
        limit = _savings(record["runs"][0], record["limit"])
        for run in record["runs"]:
            axes.plot(
                times, [_at(run, when) for when in times], color="#0072B2", linewidth=1, label="each seed"
            )
        axes.axhline(limit, color="black", linestyle=":", label="limit: no voltage law")
        if (savings := _textbook_savings(record)) is not None:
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
