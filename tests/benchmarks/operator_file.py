"""The README's command on an operator's file, with the permanent ratings, replayed in pypowsybl.

    python tests/benchmarks/operator_file.py FILE FOLDER [--all] [--replay-only]

The replay is pypowsybl's AC security analysis, without and with the actions. Unless --all is given, it takes
the outages of the branches whose flow the actions change most, and the worst outage of each overload.
"""

import argparse
import json
import subprocess
import sys
import time
import timeit
from pathlib import Path

import measure
import pypowsybl

import pp_switching as pps
from pp_switching import pipeline

_COMMAND = "--objective overload --contingencies n-1 --max-open 3 --splittable all --emergency-rating 1"
_MOST_CHANGED = 120  # branches
_FROM_DC = pypowsybl.loadflow.Parameters(voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES)
_SOLVED = ("CONVERGED", "NO_IMPACT")


def solve(path, folder):
    """The seconds of the whole command."""
    files = {"report": "report.html", "actions": "actions.csv", "json": "answer.json"}
    outputs = [part for flag, name in files.items() for part in (f"--{flag}", folder / name)]
    command = [
        sys.executable,
        "-m",
        "pp_switching",
        "solve",
        path,
        *_COMMAND.split(),
        *outputs,
        "--overwrite",
    ]
    folder.mkdir(parents=True, exist_ok=True)
    started = time.monotonic()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - started


def one_action(path):
    measure.ready()
    options = {"objective": "overload", "contingencies": "n-1", "power_flow": "dc", "emergency_rating": 1.0}
    return measure.timed(pps.read_network(path), options | {"max_open": 1, "splittable": "all"})[1]


def reading(path):
    """The seconds of pypowsybl's load, of a first and a second `read_network`, and of listing the splits."""
    measure.ready()
    record = {"load": timeit.timeit(lambda: pypowsybl.network.load(path), number=1)}
    record["first"], record["second"] = timeit.repeat(lambda: pps.read_network(path), repeat=2, number=1)
    net = pps.read_network(path)
    options = pipeline.read_options(net, {"objective": "overload", "power_flow": "dc", "splittable": "all"})
    started = time.monotonic()
    stations = pipeline.read(net, options).problem.rules.stations
    splits = sum(len(station.listed[0]) for station in stations)
    return record | {"listing": time.monotonic() - started, "stations": len(stations), "splits": splits}


def switched(path, folder):
    network = pypowsybl.network.load(path)
    for action in json.loads((folder / "actions.powsybl.json").read_text())["actions"]:
        if action["type"] == "SWITCH":
            network.update_switches(id=action["switchId"], open=action["open"])
        else:
            closed = not action["open"]
            network.update_branches(id=action["elementId"], connected1=closed, connected2=closed)
    return network


def analysed(network, outages):
    """The outages that diverge, each overloaded branch's highest share of its limit, and the MVA in all."""
    every = pypowsybl.security.IncreasedViolationsParameters(0.0, 0.0, 0.0, 0.0, 0.0)
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(outages)
    result = analysis.run_ac(
        network,
        pypowsybl.security.Parameters(load_flow_parameters=_FROM_DC, increased_violations_parameters=every),
    )
    diverged = {
        name for name, one in result.post_contingency_results.items() if one.status.name not in _SOLVED
    }
    limits = (
        network.get_loading_limits().reset_index().query("type == 'CURRENT' and acceptable_duration == -1")
    )
    rows = result.limit_violations.reset_index().query("limit_type == 'CURRENT'")
    rows = rows.merge(
        limits, left_on=["subject_id", "side"], right_on=["element_id", "side"], suffixes=("", "_allowed")
    )
    ends = network.get_branches(attributes=["voltage_level1_id", "voltage_level2_id"]).reindex(
        rows["subject_id"]
    )
    level = ends["voltage_level1_id"].where((rows["side"] == "ONE").to_numpy(), ends["voltage_level2_id"])
    kv = level.map(network.get_voltage_levels()["nominal_v"]).to_numpy()
    rows = rows.assign(
        share=rows["value"] / rows["value_allowed"],
        mva=(rows["value"] - rows["value_allowed"]) * kv * 3**0.5 / 1000,
    )
    worst = rows.groupby("subject_id")[["share", "mva"]].max()
    return diverged, worst["share"], float(worst["mva"].sum())


def replay(path, folder, takes_all):
    answer, networks = (
        json.loads((folder / "answer.json").read_text()),
        [pypowsybl.network.load(path), switched(path, folder)],
    )
    for network in networks:
        assert pypowsybl.loadflow.run_ac(network, _FROM_DC)[0].status.name == "CONVERGED"
    before, after = (network.get_branches().query("connected1 and connected2")["p1"] for network in networks)
    change = (after - before).abs().dropna()
    worst = change.index.intersection([str(row["contingency_name"]) for row in answer["overloads"]])
    outages = list(change.index if takes_all else change.nlargest(_MOST_CHANGED).index.union(worst))
    (diverged, was, base_mva), (diverges, now, mva) = (analysed(network, outages) for network in networks)
    return {
        "seconds of the search": answer["seconds"],
        "actions": len(answer["actions"]),
        "order": answer["action_list"]["order"],
        "overload": (answer["base_overload"], answer["overload"]),
        "outages replayed": len(outages),
        "overload in pypowsybl": (base_mva, mva),
        "newly diverge": sorted(diverges - diverged),
        "sound branches above 101 %": now[~now.index.isin(was.index) & (now > 1.01)].to_dict(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("folder", type=Path, help="for what the command writes")
    parser.add_argument("--all", action="store_true", help="replay the outage of every branch")
    parser.add_argument("--replay-only", action="store_true", help="take what an earlier run has written")
    arguments = parser.parse_args()
    record = {} if arguments.replay_only else {"seconds in all": solve(arguments.file, arguments.folder)}
    print(record | replay(arguments.file, arguments.folder, arguments.all))
