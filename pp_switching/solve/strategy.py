"""Which stages solve a problem, in what order and for how long: a pure function of its size and the options.

A proof gets only the time that it can use, and the search has the rest.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from pp_switching.core.options import Options

FEW_TOPOLOGIES = 100  # are simply tried
FEW_BINARIES = 40  # are proven to `FINE_GAP`, by one thread
FINE_GAP = 1e-7
PROVABLE_TOPOLOGIES = 1e11
PROVABLE_FLOWS = 1500  # beyond this the MILP's root takes the whole time
PROBED_FLOWS = 300  # up to this the MILP gets a share of the time, for its bound
CUT_FLOWS = 10_000  # beyond this the bound through cuts takes too much from the search
COVERED_FLOWS = 700
SHORTEST_COVERS, LONGEST_COVERS = 3.0, 3600.0  # seconds: for `PROVABLE_TOPOLOGIES`, and without a limit
MOST_THREADS = 2
SCANNED_FLOWS = 6e9  # flows after outages that the enumeration of a fixed dispatch may have to compute
ENUMERATED_FLOWS = 7e6  # solves times flows, with splits or taps
PAIRED_FLOWS, PAIRED_TOPOLOGIES = 40, 50_000  # up to these, the search tries a second action after each split
NEW_GRID = 8  # solves that cost as much as setting up a split or tapped grid
SPLIT_FLOWS = 130  # up to this the MILP of splits and taps is tried
ONE_ACTION_FLOWS = 5000  # beyond this a short run may not finish that proof, so it searches first
SMALLEST_SCAN = 300  # a grid with fewer branches is no quicker
REGIONAL_FLOWS = 30_000  # beyond this the root of the regional MILP takes too long
COPIED_FLOWS = 50_000  # beyond this a second process takes too much memory
BEFORE_A_PROCESS, WORTH_A_PROCESS = 0.15, 2.5  # seconds: that a search has lasted, and that are left
BRIEF_SEARCH = 2.0  # seconds within which a search that may stall often does, so that a thread serves better

# Shares of the time
REGIONAL_SHARE, PROBED_SHARE = 0.5, 0.2  # for a time limit of `PATIENT_SECONDS` or more
PATIENT_SECONDS = 50
REPAIR_SHARE = 0.15  # after which a grid that stays insecure is given up
CUTS_SHARE = 0.1
FRONTIER_SHARE = 0.04
TIES_SHARE, TIED_TOPOLOGIES = 0.25, 3000  # for breaking the ties of a margin, which up to these is proven
FRONTIER_TOPOLOGIES, FRONTIER_FLOWS = 300, 100  # up to these, the frontier is enumerated


class Shares(NamedTuple):
    """With `keep_savings`, the steps' shares of the time that is left when each begins."""

    best: float
    frontier: float
    lean: float  # fewer actions,
    restart: float  # and the best again from those
    fewer: float = 0.8


DC_SHARES = Shares(best=0.3, frontier=0.2, lean=0.1, restart=0.5)
AC_SHARES = Shares(best=0.6, frontier=0.5, lean=0.0, restart=0.0)


@dataclass(frozen=True)
class Size:
    flows: int  # branches times snapshots
    topologies: float
    binaries: int  # free statuses and the dispatch's own integers
    spare_actions: int
    has_integers: bool = False
    per_snapshot: bool = False
    suits_covers: bool = False
    fixed_dispatch: bool = False
    suits_one_action: bool = False
    outages: bool = False
    severing: bool = False  # some outages take more than one branch
    splits: bool = False
    taps: bool = False
    reconfigurations: float = 1  # ways to split and to set the taps
    insecure: bool = False  # the unswitched grid cannot meet its limits after contingencies
    endless: bool = False  # there is no limit on time or work


@dataclass(frozen=True)
class Stage:
    """It is skipped once the gap is closed or the time is up."""

    method: Literal[
        "relaxation",
        "cuts",
        "regional",
        "one_action",
        "enumeration",
        "overloads",
        "repair",
        "greedy",
        "pairs",
        "search",
        "covers",
        "milp",
        "milp_and_search",
    ]
    gap: float
    share: float = 1.0  # of the time that is left
    threads: int = 1  # 0: beside the later stages
    patience: float = math.inf  # rounds of the search without a gain
    only_if: Literal["", "nothing_found", "something_found", "last_gave_up"] = ""


def thread_count(options: Options, cores: int) -> int:
    """Threads that race would give another answer on each run, so a limit on work takes one."""
    return 1 if options.work_limit is not None else options.threads or min(cores, MOST_THREADS)


def strategy(size: Size, options: Options, cores: int) -> list[Stage]:
    threads = thread_count(options, cores)
    gap = min(options.mip_gap, FINE_GAP) if size.binaries <= FEW_BINARIES else options.mip_gap
    beside = threads > 1 and size.flows > PROVABLE_FLOWS and options.method != "exact"
    relaxation = Stage("relaxation", 0.0, 0.8, threads=0 if beside else 1)
    if options.method == "exact":
        return [relaxation, Stage("milp", gap, threads=threads)]
    if size.topologies <= FEW_TOPOLOGIES and (not size.has_integers or size.flows > PROVABLE_FLOWS):
        return [relaxation, Stage("enumeration", 0.0)]
    if options.method == "search":
        rounds = 40 if size.splits else 10  # a station has many splits to kick with
        stages = [Stage("search", gap, threads=threads, patience=rounds * min(size.spare_actions, 100))]
        is_small = size.flows <= PAIRED_FLOWS and size.topologies <= PAIRED_TOPOLOGIES
        if size.splits and size.spare_actions == 2 and is_small and not (size.taps or size.has_integers):
            stages.append(Stage("pairs", gap))
    elif size.splits or size.taps:
        stages = _search_then_prove_reconfigured(size, gap, threads)
        stages += [] if size.endless else [Stage("search", options.mip_gap, threads=threads)]
    elif size.fixed_dispatch and not size.per_snapshot and _can_scan_all(size):
        stages = [
            Stage("search", gap, 0.1, threads, patience=4 * size.spare_actions),
            Stage("overloads", gap, 0.9, threads),
        ]
        stages += [] if size.endless else [Stage("search", options.mip_gap, threads=threads)]
    else:
        stages = _search_then_prove(size, gap, threads, options.time_limit or math.inf)
        stages += [] if size.endless else [Stage("search", options.mip_gap, threads=threads)]
    if size.outages and (size.splits or size.taps or size.fixed_dispatch) and size.flows <= CUT_FLOWS:
        stages.insert(0, Stage("cuts", gap, CUTS_SHARE))
    if (size.fixed_dispatch or size.splits) and not size.per_snapshot:
        stages.insert(0, Stage("greedy", gap))
    if size.insecure and size.binaries > 2 * FEW_BINARIES and not size.endless:
        # The MILP would spend the rest of the time on outages and prove nothing.
        later = [replace(stage, only_if=stage.only_if or "something_found") for stage in stages]
        return [relaxation, Stage("repair", gap, REPAIR_SHARE), *later]
    # Only the MILP can prove that nothing is feasible.
    return [relaxation, *stages, Stage("milp", gap, threads=threads, only_if="nothing_found")]


def _can_scan_all(size: Size) -> bool:
    """Only topologies that leave room for one more action are scanned in full."""
    if size.severing and size.suits_one_action:  # the scan bounds only the loss of one branch
        return False
    scanned = size.topologies * size.spare_actions / max(size.binaries, 1)
    return size.spare_actions == 1 or scanned * max(size.flows, SMALLEST_SCAN) ** 2 <= SCANNED_FLOWS


def _search_then_prove_reconfigured(size: Size, gap: float, threads: int) -> list[Stage]:
    search = Stage("search", gap, 0.3, patience=10 * min(size.spare_actions, 10))
    milp = Stage("milp_and_search", gap, threads=threads)
    if size.suits_one_action:
        proof = Stage("one_action", gap, 0.7)
        # Each setting of the taps is gone through, which may take longer than there is.
        first = [search] * (size.taps and size.flows > SPLIT_FLOWS)
        if size.flows > ONE_ACTION_FLOWS and not size.fixed_dispatch:
            first = [replace(search, share=0.6, threads=threads)]
        # The MILP is for a station with too many splits to list.
        return [*first, proof, *[milp] * (size.endless or size.flows <= SPLIT_FLOWS)]
    solves = size.topologies + NEW_GRID * size.reconfigurations
    if solves * max(size.flows, SMALLEST_SCAN) <= ENUMERATED_FLOWS and not size.has_integers:
        # The MILP is often quicker, but only the time of an enumeration can be foreseen.
        first = [replace(milp, share=0.15)] * (size.flows <= FEW_BINARIES and not size.endless)
        return [search, *first, Stage("enumeration", gap)]
    if size.endless or size.flows <= SPLIT_FLOWS or not size.spare_actions:
        return [search, milp]
    return []


def _can_cover(size: Size, seconds: float) -> bool:
    """The tree of covers grows about as the fourth root of the number of topologies."""
    seconds = LONGEST_COVERS if size.endless else 0 if math.isinf(seconds) else seconds
    return size.topologies <= PROVABLE_TOPOLOGIES * max(seconds / SHORTEST_COVERS, 1) ** 4


def _search_then_prove(size: Size, gap: float, threads: int, seconds: float) -> list[Stage]:
    briefly, countable = 4 * min(size.spare_actions, 10), size.topologies <= PROVABLE_TOPOLOGIES
    if size.suits_one_action:  # before the covers, whose compiled code takes longer to load than this to run
        search = Stage("search", gap, 0.2, threads, briefly)
        if size.flows <= COVERED_FLOWS:  # one descent is enough, as the proof itself is short
            search = replace(search, threads=1, patience=0)
        return [search, Stage("one_action", gap)]
    if size.suits_covers and size.flows <= COVERED_FLOWS and _can_cover(size, seconds):
        return [
            Stage("search", gap, 0.2, patience=4 ** min(size.spare_actions, 10) // 4**6),
            Stage("covers", gap, 0.85, threads),
            Stage("milp_and_search", gap, threads=threads, only_if="last_gave_up"),
        ]
    if size.spare_actions == 1 and size.flows > PROVABLE_FLOWS and not size.per_snapshot:
        search = Stage("search", gap, 0.2, threads, briefly)
        return [search] if size.has_integers else [search, Stage("enumeration", gap)]
    milp = Stage("milp_and_search", gap, threads=threads if size.binaries > FEW_BINARIES else 1)
    if size.endless or (size.flows <= PROVABLE_FLOWS and (countable or size.binaries <= 2 * FEW_BINARIES)):
        search = Stage("search", gap, 0.3, patience=briefly)
        return [search, milp]
    # A short run needs its time for the search.
    patient = min(seconds / PATIENT_SECONDS, 1.0)
    search = Stage("search", gap, 1 - PROBED_SHARE * patient * (size.flows <= PROBED_FLOWS), threads)
    regional = Stage("regional", gap, REGIONAL_SHARE * max(patient, 0.25), threads=0)
    if size.flows > REGIONAL_FLOWS:
        return [search, milp]
    if threads > 1:
        return [regional, search, milp]
    first = Stage("search", gap, 0.1, patience=briefly)
    return [first, replace(regional, share=regional.share / 2, threads=1), search, milp]
