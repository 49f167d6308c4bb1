"""Which of the paper's findings hold, for paper_studies.py.

A test here gives True or False only if no topology between the cost and the bound could change that.
Otherwise it gives None, and the verdict is open.
"""

import pandas as pd

WORDS = {True: "yes", False: "no", None: "open"}


def savings(case):
    """The savings found, and the most that the bound allows."""
    return case["savings"], max(case["savings"], 1 - case["bound"] / case["base_cost"])


def exceeds(left, right, factor=1.0):
    """Whether one figure is above `factor` times another, where each is known only as a range."""
    if left[0] > factor * right[1]:
        return True
    return False if left[1] <= factor * right[0] else None


def mostly(answers):
    """Whether more than half are True, however the open ones turn out."""
    return exceeds((answers.count(True), len(answers) - answers.count(False)), (len(answers),) * 2, 0.5)


def percent(*ends):
    return " to ".join(dict.fromkeys(f"{100 * end + 1e-9:.1f}" for end in ends)) + " %"


def on_savings(box, difference, halved, fives, single, low):
    best, budgets = savings(box.iloc[-1]), box.iloc[1:-1]
    yield (
        "Switching saves about 25 % (at least 23 %)",
        exceeds(best, (0.23, 0.23)),
        f"It saves {percent(*best)} in the box, and {percent(*savings(difference.iloc[-1]))} "
        "with the limit on angle differences.",
    )
    few = budgets[budgets["budget"] <= 3].iloc[-1]
    yield (
        "Three openings give more than half of that",
        exceeds(savings(few), best, 0.5),
        f"{few.name} saves {percent(*savings(few))}, and the unrestricted case {percent(*best)}.",
    )
    pairs = {name: (savings(halved.loc[name]), savings(case)) for name, case in budgets.iterrows()}
    answers = {name: exceeds(*pair, 0.8) for name, pair in pairs.items()}
    shown = [*pairs][:1] + [name for name, answer in answers.items() if answer is not None]
    counts, (half, full) = [*answers.values()], pairs[shown[-1]]
    yield (
        "With the five dearest generators at half cost, most budgets keep four fifths of their savings",
        mostly(counts),
        f"Of {len(counts)} budgets, {counts.count(True)} do, {counts.count(False)} do not and "
        f"{counts.count(None)} are open. {shown[-1]} saves {percent(*half)} against {percent(*full)}.",
    )
    # The steps are not proven, so exact ones could save anything up to the bound for as many openings.
    stepwise = savings(fives.iloc[-1])
    yield (
        "Five at a time comes within a point of the best",
        exceeds(stepwise, [end - 0.01 for end in best]),
        f"The steps found save {percent(stepwise[0])}, and one at a time {percent(single['savings'].max())}. "
        f"The best saves {percent(*best)}.",
    )
    yield (
        "At 80 % load there is less than 1 % to gain",
        exceeds((0.01, 0.01), savings(low)),
        f"Switching saves {percent(*savings(low))}.",
    )


def on_payments(box):
    """Only a proven case says anything of the payments at the optimum."""
    base, budgets = box.iloc[0], box.iloc[1:-1]
    proven = budgets["outcome"] == "optimal"
    for term, way, sign in (
        ("load_payment", "falls", -1),
        ("generation_rent", "rises", 1),
        ("congestion_rent", "falls", -1),
    ):
        moves = sign * (budgets[term] - base[term]) > 0.01
        yield (
            f"The {term.replace('_', ' ')} {way} for most budgets",
            mostly([bool(moved) if sure else None for moved, sure in zip(moves, proven, strict=True)]),
            f"It {way} in {moves[proven].sum()} of the {proven.sum()} proven cases.",
        )
    between_proven = proven & proven.shift(fill_value=True)
    steps = box[["cost", "load_payment"]].diff().abs().loc[budgets.index][between_proven].max().fillna(0)
    # No step of the cost between unproven cases can be larger than the gap allows.
    most_cost = (box["cost"].shift() - box["bound"]).loc[budgets.index].max()
    most_payment = steps["load_payment"] if proven.all() else float("inf")
    yield (
        "Payments jump while the cost falls smoothly (their largest step is three times the cost's)",
        exceeds((steps["load_payment"], most_payment), (steps["cost"], most_cost), 3),
        f"Between proven cases, the load payment moves by up to {steps['load_payment']:.0f} and the cost by "
        f"up to {steps['cost']:.0f}. The bounds allow no step of the cost above {most_cost:.0f}.",
    )
    undone = (budgets["switched_back"] != "")[between_proven]
    yield (
        "The best open sets are not nested",
        True if undone.any() else False if proven.all() else None,
        f"A branch goes back in at {undone.sum()} of the {len(undone)} steps between proven cases.",
    )


def on_examples(near, ftr):
    """One example settles each of these, whether or not it is optimal."""
    spread = near[["cost", "load_payment"]].max() - near[["cost", "load_payment"]].min()
    yield (
        "Topologies of nearly equal cost can differ in payments (three times as much)",
        True if spread["load_payment"] > 3 * spread["cost"] + 0.01 else None,
        f"The alternatives differ by {spread['cost']:.0f} in cost and by {spread['load_payment']:.0f} "
        "in load payment.",
    )
    short = ftr["worst_shortfall"] > 0.01
    yield (
        "FTRs stay revenue adequate (observed there, and not proven)",
        False if short.any() else None,
        f"Some feasible portfolio falls short on {short.sum()} of the {len(ftr)} topologies found, "
        f"by up to {ftr['worst_shortfall'].max():.0f}.",
    )


def table(findings):
    rows = [(claim, WORDS[holds], evidence) for claim, holds, evidence in findings]
    return pd.DataFrame(rows, columns=["The paper", "Holds", "Here"]).set_index("The paper")
