"""The DC analysis of all outages beside pypowsybl's and lightsim2grid's, and N-1 runs on large grids.

Times are CPU seconds on one core, with the factorisation and without reading the file. A peer takes a few
outages and then a sample of them, and the straight line through both times is followed to all.
"""

import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import grids
import measure
import numpy as np

import pp_switching as pps
from pp_switching import pipeline
from pp_switching.contingency.dc import Scan
from pp_switching.opf.solvers import Solvers
from pp_switching.runtime.threads import one_blas_thread

FRENCH, FRENCH_FILE = "French grid", grids.DATA / "france" / "winter-a.xiidm.gz"
_EVERY_OUTAGE = {"objective": "overload", "contingencies": "n-1", "power_flow": "dc"}
_FEW = 10  # outages


def _seconds(job, *arguments, clock=time.process_time):
    started = clock()
    job(*arguments)
    return clock() - started


def _scans(net):
    """Two jobs, of which each call begins with nothing kept, and the number of outages."""
    options = pipeline.read_options(net, _EVERY_OUTAGE | {"allow_new_overloads": True})
    problem = pipeline.read(net, options).problem
    listed, statuses = problem.contingencies, problem.rules.decisions.unswitched
    at = Solvers().opf(replace(problem, contingencies=None)).solve(statuses)
    state = at.flow[0], problem.dispatch.port_injection(at.values)[0]
    solver = Solvers().opf(problem)

    def anew(threads):
        solver.networks.clear()
        fresh = replace(listed, by_snapshot=[replace(listed.by_snapshot[0])], threads=threads)
        return Scan(fresh, 0, solver.factors(statuses)[0])

    def worst(threads=1):
        anew(threads).worst(*state, problem.limits.after_outage(0), np.zeros(len(state[0])))

    return worst, lambda: sum(1 for _ in anew(1).flows(*state)), len(listed)


def ours(name):
    measure.ready()
    worst, flows, count = _scans(pps.read_network(FRENCH_FILE) if name == FRENCH else grids.network(name))
    with one_blas_thread:
        worst()  # loads the kernels
        on_two = _seconds(worst, 2, clock=time.monotonic)
        return {"outages": count, "worst": _seconds(worst), "on_two": on_two, "flows": _seconds(flows)}


def first_call(options=None):
    """By how much it is slower than the second."""
    measure.ready()
    net = grids.network("case30_ieee")
    job = _scans(net)[0] if options is None else partial(pps.run_ots, net, **options)
    return {"seconds": _seconds(job) - _seconds(job)}


def _for_all(analyse, outages, count):
    sample = np.random.default_rng(0).permutation(outages)[:count].tolist()
    analyse(sample[:_FEW])
    few, many = _seconds(analyse, sample[:_FEW]), _seconds(analyse, sample)
    return few + (many - few) * (len(outages) - _FEW) / (len(sample) - _FEW)


def _powsybl_network(name):
    import pypowsybl

    if name == FRENCH:
        return pypowsybl.network.load(FRENCH_FILE)
    sys.path.append(str(Path(__file__).resolve().parents[1]))
    import operator_files

    with tempfile.TemporaryDirectory() as folder:
        return operator_files.pglib_network(name, Path(folder))


def _by_pypowsybl(name):
    """It reports the limits that are passed."""
    import pypowsybl

    network, fast = _powsybl_network(name), {"dcFastMode": "true", "threadCount": "1"}

    def analyse(outages):
        analysis = pypowsybl.security.create_analysis()
        analysis.add_single_element_contingencies(outages)
        results = analysis.run_dc(network, pypowsybl.security.Parameters(provider_parameters=fast))
        statuses = [result.status.name for result in results.post_contingency_results.values()]
        assert statuses.count("CONVERGED") > len(outages) / 2

    return _for_all(analyse, network.get_branches().query("connected1 and connected2").index, 200)


def _by_lightsim2grid(name):
    """It gives every flow, and passes over the outages that cut off a bus."""
    from lightsim2grid import network
    from lightsim2grid.lightsim2grid_cpp import AlgorithmType, ContingencyAnalysisCPP

    if name == FRENCH:
        grid = network.init_from_pypowsybl(_powsybl_network(name))
    else:
        grid = network.init_from_matpower(grids.matpower_file(name))
    connected = np.flatnonzero([one.connected_global for one in (*grid.get_lines(), *grid.get_trafos())])

    def analyse(outages):
        analysis = ContingencyAnalysisCPP(grid)
        analysis.change_algorithm(AlgorithmType.DC_KLU)
        analysis.add_multiple_n1(outages)
        analysis.compute(np.ones(grid.total_bus(), dtype=complex), 1, 1e-8)
        assert analysis.compute_power_flows().shape[0] == len(outages)
        assert analysis.nb_converged() > len(outages) / 4

    return _for_all(analyse, connected, 1000)


def peers(name):
    measure.ready()
    return {"lightsim2grid": _by_lightsim2grid(name), "pypowsybl": _by_pypowsybl(name)}


def large_run(name, seconds):
    measure.ready()
    _scans(grids.network(grids.PAPER))[0]()  # compiles
    result, record = measure.timed(
        grids.network(name), _EVERY_OUTAGE | {"max_open": 3, "time_limit": seconds}
    )
    return record | {"overload": [result.base_overload, result.overload]}
