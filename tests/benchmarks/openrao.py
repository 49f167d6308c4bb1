"""Preventive openings against N-1 overload, by the product and by OpenRAO. See `measure`."""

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


def write_case(name, folder):
    """The case at the dispatch of its DC OPF, as pypowsybl writes it in XIIDM."""
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    import operator_files

    measure.ready()
    return operator_files.export(operator_files.pglib_network(name, folder), folder)


def _bridges(branches):
    ends = list(zip(branches["bus1_id"], branches["bus2_id"], strict=True))
    found = {frozenset(pair) for pair in nx.bridges(nx.MultiGraph(ends))}
    return {branch for branch, pair in zip(branches.index, ends, strict=True) if frozenset(pair) in found}


def _ratings(network):
    limits = network.get_operational_limits().xs(-1, level="acceptable_duration")
    return limits.xs("APPARENT_POWER", level="type")["value"].groupby("element_id").min()


def pose(path):
    """The outages and the branches that may be opened, by their ids in the file."""
    import pypowsybl as pw

    branches = pw.network.load(path).get_branches()
    bridges = _bridges(branches)
    outages = [branch for branch in branches.index if branch not in bridges]
    return outages, [branch for branch in outages if _bridges(branches.drop(branch)) == bridges]


def by_product(path, outages, candidates):
    measure.ready()
    net = pps.read_network(path)
    branches = {
        origin: (table, label)
        for table in ("line", "trafo", "impedance")
        for label, origin in net[table].get("origin_id", {}).items()
    }
    options = {
        "objective": "overload",
        "contingencies": [branches[branch] for branch in outages],
        "switchable": [branches[branch] for branch in candidates],
        "new_bridges": False,
        "max_open": BUDGET,
    }
    result, record = measure.timed(net, options)
    return {
        "opened": [net[table].at[label, "origin_id"] for table, label in result.opened],
        "claims": {"overload": result.overload},
        "found": record["history"][-1][0],
        "seconds": record["seconds"],
        "status": result.status,
    }


def _add_current_limits(network, ratings):
    """OpenRAO refuses to monitor a branch without them, even where its threshold is in MW."""
    branches, kv = network.get_branches().loc[ratings.index], network.get_voltage_levels()["nominal_v"]
    for side, column in (("ONE", "voltage_level1_id"), ("TWO", "voltage_level2_id")):
        amperes = 1000 * ratings / (math.sqrt(3) * branches[column].map(kv))
        limits = {"name": "permanent", "side": side, "type": "CURRENT", "acceptable_duration": -1}
        network.create_operational_limits(pd.DataFrame({"value": amperes, **limits}))


def _crac(ratings, outages, candidates):
    """OpenRAO's statement of the problem: every branch is monitored in every state."""
    states = [{"instant": "preventive"}, *({"instant": "outage", "contingencyId": lost} for lost in outages)]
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
        for branch, rating in ratings.items()
        if branch != state.get("contingencyId")
    ]
    actions = [
        {
            "id": branch,
            "onInstantUsageRules": [{"instant": "preventive"}],
            "terminalsConnectionActions": [{"networkElementId": branch, "actionType": "open"}],
        }
        for branch in candidates
    ]
    return {
        "type": "CRAC",
        "version": "2.8",
        "id": "benchmark",
        "name": "benchmark",
        "instants": [{"id": "preventive", "kind": "PREVENTIVE"}, {"id": "outage", "kind": "OUTAGE"}],
        # The depth alone is no budget: each round of FastRao may add that many actions again.
        "ra-usage-limits-per-instant": [{"instant": "preventive", "max-ra": BUDGET}],
        "networkElementsNamePerId": {},
        "contingencies": [{"id": lost, "networkElementsIds": [lost]} for lost in outages],
        "flowCnecs": monitored,
        "networkActions": actions,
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
                "topological-actions-optimization": {"max-preventive-search-tree-depth": BUDGET},
                "multi-threading": {"available-cpus": 2},
                "load-flow-and-sensitivity-computation": {"sensitivity-parameters": power_flow},
            },
        },
    }


def _buffer(document):
    return io.BytesIO(json.dumps(document).encode())


def by_openrao(path, outages, candidates):
    import pypowsybl as pw

    network = pw.network.load(path)
    ratings = _ratings(network)
    _add_current_limits(network, ratings)
    crac = pw.rao.Crac.from_buffer_source(network, _buffer(_crac(ratings, outages, candidates)))
    parameters = pw.rao.Parameters.from_buffer_source(_buffer(_parameters()))
    started = time.monotonic()
    result = pw.rao.create_rao().run(crac, network, parameters, rao_provider="FastRao")
    seconds = time.monotonic() - started
    return {
        "opened": result.get_network_action_results()["remedial_action_id"].tolist(),
        "claims": {"worst": result.get_cost_results().at["outage", "functional_cost"]},
        "seconds": seconds,
    }


def unswitched(path, outages, candidates):
    return {"opened": [], "claims": {}}


TOOLS = {"Unswitched": unswitched, "pp_switching": by_product, "OpenRAO": by_openrao}


def judged(path, outages, candidates, run):
    """Adds the overloads in pypowsybl's DC security analysis. Raises if the run claims other figures."""
    import pypowsybl as pw

    network, opened = pw.network.load(path), run["opened"]
    branches = network.get_branches()
    if len(opened) > BUDGET or not set(opened) <= set(candidates):
        raise AssertionError(f"{opened} are not {BUDGET} or fewer of the candidates")
    for branch in opened:
        network.update_branches(id=branch, connected1=False, connected2=False)
    outages = [branch for branch in outages if branch not in opened]
    analysis = pw.security.create_analysis()
    analysis.add_single_element_contingencies(outages)
    analysis.add_monitored_elements(branch_ids=branches.index.tolist())
    flow = analysis.run_dc(network).branch_results["p1"].abs()
    if flow.index.get_level_values("contingency_id").nunique() != len(outages) + 1:
        raise AssertionError("the security analysis left out an outage")
    excess = flow.groupby("branch_id").max() - _ratings(network)
    figures = {"overload": excess.clip(lower=0).sum(), "worst": excess.max()}
    for name, claim in run["claims"].items():
        np.testing.assert_allclose(claim, figures[name], atol=1e-2, err_msg=name)
    return run | figures | {"new_bridges": len(_bridges(branches.drop(opened)) - _bridges(branches))}
