"""The AC analysis of all outages of an operator's file, beside pypowsybl's, each on one core.

    python tests/benchmarks/ac_outages.py FILE [--every N]

Times are CPU seconds without reading the file, and with the power flow before the outages. Loadings are
compared on a sample, as pypowsybl is slower when it reports them.
"""

import argparse
import time

import measure
import numpy as np
import pypowsybl

import pp_switching as pps
from pp_switching.contingency.ac import AcAnalysis
from pp_switching.contingency.analysis import OperatingPoint
from pp_switching.core.options import Options
from pp_switching.pipeline import read

_COMPARED = 100  # outages
_FROM_DC = pypowsybl.loadflow.Parameters(voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES)


def theirs(network, outages, monitored=()):
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(outages)
    analysis.add_monitored_elements(branch_ids=list(monitored))
    return analysis.run_ac(network, _FROM_DC)


def compare(path, every):
    measure.ready()
    net, network = pps.read_network(path), pypowsybl.network.load(path)
    declared = read(net, Options(objective="overload", power_flow="ac", contingencies="n-1")).declared
    grid, schedule, listed = declared.grid, declared.schedule, declared.contingencies.listed
    point = OperatingPoint(
        grid, 0, grid.closed, schedule.port_node, schedule.injection(schedule.set_point)[0], None
    )
    analysis = AcAnalysis(declared.ac, listed)
    analysis.power_flow(point)  # compiles

    def name(element):
        return net[element[0].partition("_")[0]].at[element[1], "origin_id"]

    numbers = np.arange(0, len(listed), every)
    ids = {number: name(listed[number].elements[0]) for number in numbers.tolist()}
    started = time.process_time()
    converged = np.concatenate([block.converged for block in analysis.flows(point, numbers)])
    between = time.process_time()
    results = theirs(network, list(ids.values())).post_contingency_results
    record = {"outages": len(numbers), "ours": between - started, "pypowsybl": time.process_time() - between}
    record["only ours diverges"], record["only theirs diverges"] = [], []
    for outage, converges in zip(ids.values(), converged, strict=True):
        if outage in results and converges != (results[outage].status.name in ("CONVERGED", "NO_IMPACT")):
            record["only theirs diverges" if converges else "only ours diverges"].append(outage)

    limits = (
        network.get_loading_limits().reset_index().query("type == 'CURRENT' and acceptable_duration == -1")
    )
    limit = limits.pivot_table(index="element_id", columns="side", values="value")[["ONE", "TWO"]].dropna(
        how="all"
    )
    sample, errors = numbers[:: max(len(numbers) // _COMPARED, 1)], []
    currents = (
        theirs(network, [ids[number] for number in sample], limit.index)
        .branch_results[["i1", "i2"]]
        .droplevel(1)
    )
    for block in analysis.flows(point, sample):
        for number, flow in zip(block.contingencies, block.flow, strict=True):
            if ids[number] in currents.index:
                wanted = (
                    (currents.loc[ids[number]].reindex(limit.index) / limit.to_numpy()).max(axis=1).fillna(0)
                )
                wanted, found = (
                    wanted.reindex(map(name, grid.branches)).to_numpy(),
                    np.abs(flow) / grid.limit[0],
                )
                errors += np.abs(found - wanted)[np.maximum(found, wanted) > 0.9].tolist()
    return record | {
        "loadings above 90 %": len(errors),
        "within one point": float(np.mean(np.less(errors, 0.01))),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("--every", type=int, default=1, help="take only every Nth outage")
    arguments = parser.parse_args()
    print(compare(arguments.file, arguments.every))
