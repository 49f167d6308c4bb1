"""The package's answers beside the oracle's."""

import functools
import math
from importlib.util import find_spec

import numpy as np
import psutil
import pytest
from oracle import HOSTS, Opf, build, indices, label, random_case

import pp_switching as pps
from pp_switching.adapters import host_of
from pp_switching.core.options import Options
from pp_switching.pipeline import read

_OF_DISPATCH = ("angle_limit", "angle_diff_limit")
_OF_TOPOLOGY = ("max_open", "exact_open", "switchable", "switching_cost")
HOST = "pandapower" if find_spec("pandapower") else "pypsa"  # for tests of what comes after the adapter
OTHER_HOST_SLOW = [pytest.param(host, marks=() if host == HOST else pytest.mark.slow) for host in HOSTS]
AWKWARD = ("unrated", "negative", "parallel", "chain", "shift", "vector_group")
QUICK = {"threads": 1, "work_limit": 3000}


def close_to(value):
    return pytest.approx(value, rel=1e-6, abs=1e-5, nan_ok=True)


def _only(options, names):
    return {name: options[name] for name in names if name in options}


def opf_of(case, options, rules=()):
    return Opf(case, rules=rules, **_only(options, _OF_DISPATCH))


@functools.cache
def _optimum(case, options):
    return opf_of(case, dict(options)).best(**_only(dict(options), _OF_TOPOLOGY))


def optimum(case, options, rules=()):
    if rules:
        return opf_of(case, options, rules).best(**_only(options, _OF_TOPOLOGY))
    return _optimum(case, tuple(_only(options, _OF_DISPATCH + _OF_TOPOLOGY).items()))


def first_case(features, wanted, **size):
    """The first random network on which a test has something to show."""
    return next(case for seed in range(200) if wanted(case := random_case(seed, features, **size)))


def gains_by_switching(case):
    return optimum(case, {"max_open": 1})[0] < 0.99 * Opf(case).cost()


def for_host(host, case, options):
    """`switchable` holds positions in the case until here."""
    if "switchable" not in options:
        return QUICK | options
    return QUICK | options | {"switchable": [label(host, case, index) for index in options["switchable"]]}


def by_branch(result, name):
    """A variable of the first snapshot, in the order of the case's branches."""
    order = np.argsort(result.data["branch_label"].to_numpy().astype(int))
    return result.data[name].to_numpy()[0, order]


def posed(case, host=HOST, **options):
    """The solver's problem, and the position in the case of each of its branches."""
    problem = read(build(host, case), Options(**for_host(host, case, options))).problem
    assert (problem.grid.bus_node == np.arange(len(case.demand))).all()
    return problem, np.array([int(name) for _, name in problem.grid.branches])


def statuses_of(positions, opened):
    return ~np.isin(positions, opened)[None]


def add_rules(model, host, case, rules):
    def name(index):
        return "{} {}".format(*label(host, case, index))

    def flow(index):
        if host == "pandapower":
            return model["flow"].sel(branch=name(index), drop=True)
        component, element = label(host, case, index)
        return model[f"{component}-s"].sel(name=element, drop=True).isel(snapshot=0, drop=True)

    for number, rule in enumerate(rules):
        terms = [c * model["ots_status"].sel(branch=name(k), drop=True) for k, c in rule.status.items()]
        terms += [c * flow(k) for k, c in rule.flow.items()]
        terms += [c * model["ots_angle"].sel(step=0, node=bus, drop=True) for bus, c in rule.angle.items()]
        model.add_constraints(sum(terms[1:], terms[0]) <= rule.upper, name=f"rule_{number}")


def assert_sound(result, case, options, rules=()):
    """What holds of every result, optimal or not."""
    opf, opened = opf_of(case, options, rules), indices(result.opened)
    least, charge = optimum(case, options, rules)[0], options.get("switching_cost", 0.0)
    assert opened in set(case.topologies(**_only(options, _OF_TOPOLOGY[:3])))
    assert result.cost == close_to(opf.cost(opened))
    assert result.switching_cost == close_to(charge * len(opened))
    assert result.bound <= least + 1e-6 * abs(least)
    if result.status == "optimal":
        assert result.cost + result.switching_cost <= least + 1.01e-4 * abs(least)
    if not rules:
        assert result.base_cost == close_to(np.nan_to_num(opf.cost(), posinf=math.nan))
    if "exact_open" not in options:
        assert result.cost + result.switching_cost <= opf.cost() * (1 + 1e-7)
        for index in opened:
            assert opf.cost(set(opened) - {index}) > result.cost + charge + 1e-6


def assert_finds_optimum(host, case, rules=(), solve=None, **options):
    """Or refuses as infeasible exactly where enumeration finds nothing."""
    solve = solve or pps.run_ots
    net, least = build(host, case), optimum(case, options, rules)[0]
    if math.isinf(least):
        with pytest.raises(pps.InfeasibleError):
            solve(net, **for_host(host, case, options))
        return None
    result = solve(net, **for_host(host, case, options))
    assert_sound(result, case, options, rules)
    assert result.cost + result.switching_cost == close_to(least)
    assert result.status == "optimal"
    return result


def host_power_flow(host, net, result):
    """The flow on each of the result's branches after `apply` and the host's own linear power flow."""
    replay = host_of(net).copy_network(net)
    pps.apply(replay, result)
    if host == "pandapower":
        pytest.importorskip("pandapower").rundcpp(replay)
        tables = {"line": replay.res_line.p_from_mw, "trafo": replay.res_trafo.p_hv_mw}
    else:
        snapshot = result.data.indexes["snapshot"][0]
        replay.lpf(snapshot)
        tables = {
            "Line": replay.lines_t.p0.loc[snapshot],
            "Transformer": replay.transformers_t.p0.loc[snapshot],
        }
    pairs = zip(result.data["branch_table"].values, result.data["branch_label"].values, strict=True)
    return np.nan_to_num([tables[table].get(name, 0.0) for table, name in pairs])


def assert_host_confirms(host, net, result):
    flow = host_power_flow(host, net, result)
    np.testing.assert_allclose(flow, result.data["flow"][0], atol=1e-4)
    assert (np.abs(flow) <= result.data["limit"][0] + 1e-4).all()


def worker_processes():
    """This process's children, but for the trackers of semaphores, which serve it for as long as it lives."""
    return {
        child
        for child in psutil.Process().children()
        if child.status() == psutil.STATUS_ZOMBIE or "resource_tracker" not in " ".join(child.cmdline())
    }


def kill(worker):
    for pid in worker._pool._processes if worker._pool else ():
        psutil.Process(pid).kill()
