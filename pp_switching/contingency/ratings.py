"""The limits on the operator's own terms: `rating_factor`, `tolerate_existing`, `monitored` and no new harm.

The last three start from the flows of the unswitched grid at the units' set-points, in DC or in AC.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pp_switching.contingency.analysis import Flows, violations
from pp_switching.contingency.listing import by_branch, curative_factors, emergency_factors
from pp_switching.core.grid import Element, Flags, Floats, Grid, Ints
from pp_switching.core.limits import NO_OUTAGE, Contingency, Limits, Ratings, group_id
from pp_switching.core.options import Options
from pp_switching.errors import InputError

WITHIN = 1e-3  # MW or MVA; a branch that passes its rating by no more is within its limits


def rating_factors(grid: Grid, options: Options) -> Floats:
    """(K,)"""
    return by_branch(grid, "rating_factor", options.rating_factor, {}, 0.0)


def describe_ratings(grid: Grid, options: Options) -> str:
    """Which apply, and for how long a branch may carry them."""
    rated, words = np.isfinite(grid.limit).any(axis=0), "the permanent ratings"
    if (factors := rating_factors(grid, options)[rated]).size and (factors != 1).any():
        words = f"{_span(100 * factors)} % of {words}"
    words += ", with no limit in time"
    factors = emergency_factors(grid, options)
    if len(raised := np.flatnonzero(rated & (factors > 1))):
        timed = [
            grid.branches[at] for at in raised if factors[at] == grid.emergency_factors.get(grid.branches[at])
        ]
        seconds = [grid.emergency_seconds[branch] for branch in timed if branch in grid.emergency_seconds]
        times = [f"{_span(seconds)} s"] if seconds else []
        times += ["a time that the network does not give"] * (len(seconds) < len(raised))
        words += (
            f"; after an outage, {_span(100 * factors[raised])} % of these on {len(raised):,} of the branches"
        )
        words += f", for {' or '.join(times)}"
        if options.curative or options.curative_rating is not None:
            words += f", and then {_span(100 * curative_factors(grid, options)[raised])} %"
    elif options.contingencies is not None:
        words += ", also after an outage"
    if options.tolerate_existing is not None:
        words += f"; a standing overload may stay, plus {100 * options.tolerate_existing:g} % of the rating"
    return words + "; only the monitored overloads count" * (options.monitored is not None)


def _span(values: Floats | list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{round(end(values), 1):,g}" for end in (min, max)))


def with_circuits(limits: Limits, grid: Grid, listed: Sequence[Contingency]) -> Limits:
    if not any(contingency.one_circuit for contingency in listed):
        return limits
    return replace(limits, extra=[lost_with_circuit(row, grid, listed) for row in limits.emergency])


def lost_with_circuit(rating: Floats, grid: Grid, listed: Sequence[Contingency]) -> sparse.csr_array:
    """(C, K) `Ratings.extra`: a branch that loses one of its circuits loses that share of its rating."""
    numbers = [number for number, contingency in enumerate(listed) if contingency.one_circuit]
    branches = [listed[number].branches[0] for number in numbers]
    circuits = np.array([grid.circuits[grid.branches[branch]] for branch in branches])
    lost = np.nan_to_num(rating[branches] / circuits, posinf=0.0)
    return sparse.csr_array((-lost, (numbers, branches)), shape=(len(listed), len(grid.branches)))


def tolerated(size: Floats, normal: Floats, grid: Grid, options: Options) -> Floats:
    """By `tolerate_existing`, what each branch may keep that carries `size` with all in; else 0."""
    if options.tolerate_existing is None:
        return np.zeros_like(size)
    whole = np.nan_to_num(normal / rating_factors(grid, options), posinf=0.0)
    return np.where(size > normal + WITHIN, size + options.tolerate_existing * whole, 0.0)


def on_operators_terms(
    limits: Limits,
    grid: Grid,
    listed: Sequence[Contingency],
    options: Options,
    flow: Floats,
    after: Callable[..., Iterable[Flows]],
    worst_after: Callable[[int, Ratings], tuple[Floats, Ints]] | None = None,
) -> Limits:
    """`flow` is (S, K) with all in, and `after` gives a snapshot's flows after all contingencies.

    With `worst_after`, which gives their `worst_by_branch`, `after` is also told which branches are needed.
    """
    size = np.abs(flow)
    if options.tolerate_existing is not None:
        kept = tolerated(size, limits.normal, grid, options)
        limits = replace(
            limits, normal=np.maximum(limits.normal, kept), emergency=np.maximum(limits.emergency, kept)
        )
    limits = with_circuits(limits, grid, listed)
    if options.monitored is None and not options.forbids_harm:
        return limits
    whole_branches, pairs = monitored_limits(grid, listed, options)
    # A limit that is not to be relieved may stay as far passed as it is.
    stays = np.tile(~whole_branches, (2, len(flow), 1))
    stays[0][:, pairs[pairs[:, 0] == NO_OUTAGE, 1]] = False
    pairs, extra, key = pairs[pairs[:, 0] != NO_OUTAGE], [], np.array([len(grid.branches), 1])
    for snapshot in range(len(flow)):
        ratings = limits.after_outage(snapshot)
        blocks = after(snapshot) if listed and worst_after is None else ()
        worst = size[snapshot] - limits.normal[snapshot]
        if listed and worst_after is not None:
            # A branch that is overloaded with all in has a pair for every contingency, so ask for few.
            flows, cause = worst_after(snapshot, ratings)
            most, found = size[snapshot] - ratings.usual, np.flatnonzero(cause != NO_OUTAGE)
            most[found] = np.abs(flows[found]) - ratings.at(cause[found], found)
            worst = np.maximum(worst, most)
            needed = (stays[1, snapshot] | (worst <= WITHIN)) & (most > -WITHIN)
            blocks = after(snapshot, np.flatnonzero(needed)) if needed.any() else ()
        passed = violations(blocks, ratings, 0.0)
        excess = np.abs(passed.flow) - passed.rating
        if options.forbids_harm:
            np.maximum.at(worst, passed.branch, excess)
            stays[:, snapshot] |= worst <= WITHIN
        places = np.column_stack([passed.contingency, passed.branch])
        kept = stays[1, snapshot, passed.branch] & ~np.isin(places @ key, pairs @ key)
        more = sparse.csr_array(
            (excess[kept], tuple(places[kept].T)), shape=(len(listed), len(grid.branches))
        )
        extra.append(more if ratings.extra is None else more + ratings.extra)
    return replace(
        limits,
        normal=np.where(stays[0], np.maximum(limits.normal, size), limits.normal),
        hard=limits.hard | (stays & (not options.allow_new_overloads)),
        extra=extra if any(matrix.nnz for matrix in extra) else (),
        relieved=pairs if limits.priced else pairs[:0],
    )


def monitored_limits(grid: Grid, listed: Sequence[Contingency], options: Options) -> tuple[Flags, Ints]:
    """The (K,) branches of which every limit is to be relieved, and further (contingency, branch) pairs."""
    if options.monitored is None:
        return np.ones(len(grid.branches), dtype=bool), np.zeros((0, 2), dtype=int)
    numbers: dict[frozenset[Element], int] = {frozenset(): NO_OUTAGE}
    numbers |= {frozenset(contingency.elements): number for number, contingency in enumerate(listed)}
    named = [entry for entry in options.monitored if not isinstance(entry[0], str)]
    grid.find_branches([branch for branch, _ in named], "monitored")
    lost = [frozenset(grid.whole.get(element, element) for element in group) for _, group in named]
    if strangers := [
        group_id(sorted(group, key=str)) for group in dict.fromkeys(lost) if group not in numbers
    ]:
        raise InputError(
            f"monitored names the loss of {', '.join(strangers)}, which contingencies does not list. "
            "Add it there, or leave those pairs out."
        )
    pairs = [
        (numbers[group], grid.branch_index[branch]) for (branch, _), group in zip(named, lost, strict=True)
    ]
    whole = grid.find_branches(
        [entry for entry in options.monitored if isinstance(entry[0], str)], "monitored"
    )
    return whole, np.array([pair for pair in pairs if not whole[pair[1]]], dtype=int).reshape(-1, 2)
