"""The least margin under N-1, by the product and by OpenRAO from the same CRAC. See `measure`."""

import io
import json
import math
import sys
import time
from pathlib import Path

import measure
import networkx as nx
import numpy as np
import pandas as pd

import pp_switching as pps

CASE, BUDGET = "case118_ieee", 3
TEMPORARY, STEPS = 1.5, 8  # the rating until the curative action is taken, and the taps to either side


def write_case(name, folder, curative):
    """The XIIDM file of the case at the dispatch of its DC OPF, with ``crac.json`` beside it.

    For the `curative` problem, the most loaded transformer is a phase shifter.
    """
    import pypowsybl as pw

    sys.path.append(str(Path(__file__).resolve().parents[1]))
    import operator_files

    measure.ready()
    network, shifter = operator_files.pglib_network(name, folder), None
    ratings, branches = _ratings(network), network.get_branches()
    bridges = _bridges(branches)
    outages = [branch for branch in branches.index if branch not in bridges]
    candidates = [branch for branch in outages if _bridges(branches.drop(branch)) == bridges]
    if curative:
        pw.loadflow.run_dc(network)
        flow = network.get_2_windings_transformers()["p1"].drop(list(bridges), errors="ignore").abs()
        operator_files.add_phase_shifter(network, shifter := (flow / ratings).idxmax(), steps=STEPS)
        candidates = [branch for branch in candidates if branch != shifter]
    (folder / "crac.json").write_text(json.dumps(_crac(ratings, outages, candidates, shifter)))
    return operator_files.export(network, folder)


def _bridges(branches):
    ends = list(zip(branches["bus1_id"], branches["bus2_id"], strict=True))
    found = {frozenset(pair) for pair in nx.bridges(nx.MultiGraph(ends))}
    return {branch for branch, pair in zip(branches.index, ends, strict=True) if frozenset(pair) in found}


def _ratings(network):
    limits = network.get_operational_limits().xs(-1, level="acceptable_duration")
    return limits.xs("APPARENT_POWER", level="type")["value"].groupby("element_id").min()


def by_product(path, curative, seconds):
    measure.ready()
    net = pps.read_network(path)
    options = dict.fromkeys(("contingencies", "permitted"), path.with_name("crac.json"))
    options |= {"objective": "margin", "power_flow": "dc", "time_limit": seconds}
    result, record = measure.timed(
        net, options | {"curative": 1, "emergency_rating": TEMPORARY} if curative else options
    )

    def named(element):
        return net[element[0]].at[element[1], "origin_id"]

    return {
        "opened": list(map(named, result.opened)),
        "taps": {named(element): int(tap) for element, tap in result.taps.items()},
        "curative": {
            named(row.outage): (named(row.element), row.setting) for row in result.curative.itertuples()
        },
        "claims": {"overload": result.overload, "worst": result.cost},
        "found": record["history"][-1][0],
        "seconds": result.stats["seconds"],  # without reading the CRAC, as for OpenRAO
        "status": result.status,
    }


def _add_current_limits(network, ratings):
    """OpenRAO refuses to monitor a branch without them, even where its threshold is in MW."""
    branches, kv = network.get_branches().loc[ratings.index], network.get_voltage_levels()["nominal_v"]
    for side, column in (("ONE", "voltage_level1_id"), ("TWO", "voltage_level2_id")):
        amperes = 1000 * ratings / (math.sqrt(3) * branches[column].map(kv))
        limits = {"name": "permanent", "side": side, "type": "CURRENT", "acceptable_duration": -1}
        network.create_operational_limits(pd.DataFrame({"value": amperes, **limits}))


def _crac(ratings, outages, candidates, shifter):
    """Every branch is monitored in every state. With a `shifter`, one action may follow each outage."""
    factors = (
        {"preventive": 1.0, "outage": TEMPORARY, "curative": 1.0}
        if shifter
        else {"preventive": 1.0, "outage": 1.0}
    )
    states = [{"instant": "preventive"}]
    states += [
        {"instant": instant, "contingencyId": lost} for instant in list(factors)[1:] for lost in outages
    ]
    monitored = [
        {
            "id": f"{branch} in state {number}",
            "networkElementId": branch,
            **state,
            "optimized": True,
            "monitored": False,
            "thresholds": [{"unit": "megawatt", "min": -rating, "max": rating, "side": 1}],
        }
        for number, state in enumerate(states)
        for branch, rating in (ratings * factors[state["instant"]]).items()
        if branch != state.get("contingencyId")
    ]
    most = {"preventive": BUDGET} | ({"curative": 1} if shifter else {})
    usage = {"onInstantUsageRules": [{"instant": instant} for instant in most]}
    actions = [
        {
            "id": branch,
            **usage,
            "terminalsConnectionActions": [{"networkElementId": branch, "actionType": "open"}],
        }
        for branch in candidates
    ]
    taps = {"ranges": [{"min": -STEPS, "max": STEPS, "rangeType": "absolute"}]}
    return {
        "type": "CRAC",
        "version": "2.8",
        "id": "benchmark",
        "name": "benchmark",
        "instants": [{"id": instant, "kind": instant.upper()} for instant in factors],
        # The depth alone is no budget: each round of FastRao may add that many actions again.
        "ra-usage-limits-per-instant": [
            {"instant": instant, "max-ra": count} for instant, count in most.items()
        ],
        "networkElementsNamePerId": {},
        "contingencies": [{"id": lost, "networkElementsIds": [lost]} for lost in outages],
        "flowCnecs": monitored,
        "networkActions": actions,
        "pstRangeActions": [{"id": shifter, "networkElementId": shifter, **usage, **taps}] * bool(shifter),
    }


def _parameters():
    """As JSON, since that fills in OpenRAO's own defaults and pypowsybl's constructors do not."""
    power_flow = {"version": "1.0", "load-flow-parameters": {"version": "1.10", "dc": True}}
    return {
        "version": "3.5",
        "objective-function": {"type": "MAX_MIN_MARGIN"},
        "extensions": {
            "fast-rao-parameters": {},
            "open-rao-search-tree-parameters": {
                "topological-actions-optimization": {
                    "max-preventive-search-tree-depth": BUDGET,
                    "max-curative-search-tree-depth": 1,
                },
                "range-actions-optimization": {"pst-model": "APPROXIMATED_INTEGERS"},
                "multi-threading": {"available-cpus": 2},
                "load-flow-and-sensitivity-computation": {"sensitivity-parameters": power_flow},
            },
        },
    }


def _buffer(document):
    return io.BytesIO(json.dumps(document).encode())


def by_openrao(path, curative, seconds):
    import pypowsybl as pw

    network = pw.network.load(path)
    _add_current_limits(network, _ratings(network))
    crac = pw.rao.Crac.from_file_source(network, str(path.with_name("crac.json")))
    parameters = pw.rao.Parameters.from_buffer_source(_buffer(_parameters()))
    started = time.monotonic()
    result = pw.rao.create_rao().run(crac, network, parameters, rao_provider="FastRao")
    run = unswitched(path, curative, seconds) | {"seconds": time.monotonic() - started}
    for table in (result.get_network_action_results(), result.get_pst_range_action_results()):
        for row in table.itertuples():
            tap = getattr(row, "optimized_tap", None)
            if row.optimized_instant != "preventive":
                run["curative"][row.contingency] = row.remedial_action_id, tap
            elif tap is None:
                run["opened"].append(row.remedial_action_id)
            else:
                run["taps"][row.remedial_action_id] = tap
    return run | {"claims": {"worst": result.get_cost_results()["functional_cost"].iloc[-1]}}


def unswitched(path, curative, seconds):
    return {"opened": [], "taps": {}, "curative": {}, "claims": {}}


TOOLS = {"Unswitched": unswitched, "pp_switching": by_product, "OpenRAO": by_openrao}


def judged(path, curative, run):
    """Adds the overloads in pypowsybl's DC security analysis. Raises if the run claims other figures."""
    import pypowsybl as pw

    network, opened = pw.network.load(path), run["opened"]
    branches, crac = network.get_branches(), json.loads(path.with_name("crac.json").read_text())
    permitted = {action["id"] for action in crac["networkActions"]}
    openings = {*opened, *(element for element, tap in run["curative"].values() if tap is None)}
    if len(opened) + sum(map(bool, run["taps"].values())) > BUDGET or not openings <= permitted:
        raise AssertionError(f"the CRAC does not permit {run}")
    for branch in opened:
        network.update_branches(id=branch, connected1=False, connected2=False)
    for shifter, tap in run["taps"].items():
        network.update_phase_tap_changers(id=shifter, tap=tap)
    outages = [lost["id"] for lost in crac["contingencies"] if lost["id"] not in opened]
    analysis = pw.security.create_analysis()
    analysis.add_single_element_contingencies(outages)
    for lost, (element, tap) in run["curative"].items():
        if tap is None:
            analysis.add_terminals_connection_action(lost, element, opening=True)
        else:
            analysis.add_phase_tap_changer_position_action(lost, element, False, int(tap))
        analysis.add_operator_strategy(lost, lost, [lost])
    analysis.add_monitored_elements(branch_ids=branches.index.tolist())
    flow = analysis.run_dc(network).branch_results["p1"].abs().reset_index()
    if flow["contingency_id"].nunique() != len(outages) + 1:
        raise AssertionError("the security analysis left out an outage")
    is_early = flow["contingency_id"].isin(run["curative"]) & (flow["operator_strategy_id"] == "")
    rating = flow["branch_id"].map(_ratings(network)) * np.where(is_early, TEMPORARY, 1.0)
    excess = (flow["p1"] - rating).groupby(flow["branch_id"]).max()
    figures = {"overload": excess.clip(lower=0).sum(), "worst": excess.max()}
    for name, claim in run["claims"].items():
        np.testing.assert_allclose(claim, figures[name], atol=1e-2, err_msg=name)
    return run | figures | {"new_bridges": len(_bridges(branches.drop(opened)) - _bridges(branches))}
