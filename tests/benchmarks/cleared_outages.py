"""How many outages of an operator's file `remedies` clears, as pypowsybl's default AC load flow confirms.

    python tests/benchmarks/cleared_outages.py FILE OUTAGES.csv [--couplers CSV] [--rows switching]

The CSV has the identifiers in a column `outage`. The row for `--couplers` permits only those and the opening
of each branch. Seconds are on the wall clock, and include all but reading the file. The memory is the
peak of the process so far, with pypowsybl's replay in it.
"""

import argparse
import resource
import time
import warnings

import measure
import pandas as pd
import pypowsybl

import pp_switching as pps

SHARE, TOLERATED = 0.95, 0.02
TERMS = {"propagate_faults": False, "rating_factor": SHARE, "tolerate_existing": TOLERATED, "max_actions": 3}
EVERYTHING = {"splittable": "all", "closable": "all", "shiftable": "all"}
_FROM_DC = pypowsybl.loadflow.Parameters(voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES)


class Replay:
    def __init__(self, path):
        self._network = network = pypowsybl.network.load(path)
        limits = network.get_operational_limits().reset_index()
        limits = limits[(limits["type"] == "CURRENT") & (limits["acceptable_duration"] == -1)]
        self._limits = limits[limits["element_id"].isin(network.get_branches().index)]
        self._switches, before = set(network.get_switches().index), self._loadings()
        self._allowed = (before + TOLERATED).where(before > SHARE, SHARE)

    def _loadings(self):
        """By branch, as a share of its permanent limit; None without convergence."""
        if pypowsybl.loadflow.run_ac(self._network, _FROM_DC)[0].status.name != "CONVERGED":
            return None
        limits = self._limits
        currents = self._network.get_branches(attributes=["i1", "i2"]).loc[limits["element_id"]].fillna(0.0)
        amperes = currents["i1"].where(limits["side"].to_numpy() == "ONE", currents["i2"].to_numpy())
        return (amperes / limits["value"].to_numpy()).groupby(level=0).max()

    def _supplied(self):
        buses = self._network.get_buses(attributes=["synchronous_component"])
        main = buses.index[buses["synchronous_component"] == 0]
        units = pd.concat([self._network.get_loads()["bus_id"], self._network.get_generators()["bus_id"]])
        return set(units.index[units.isin(main)])

    def _operate(self, action, name, after):
        if action == "tap":
            self._network.update_phase_tap_changers(id=name, tap=int(after))
        elif action == "redispatch":
            self._network.update_generators(id=name, target_p=after)
        elif name in self._switches:
            self._network.update_switches(id=name, open=action == "open")
        else:
            self._network.update_branches(id=name, connected1=action == "close", connected2=action == "close")

    def is_cleared(self, outage, operations):
        network, intact = self._network, self._network.get_working_variant_id()
        network.clone_variant(intact, "replay")
        network.set_working_variant("replay")
        self._operate("open", outage, None)
        supplied = self._supplied()
        for operation in operations:
            self._operate(operation["action"], operation["name"], operation["after"])
        loadings = self._loadings() if supplied <= self._supplied() else None
        network.set_working_variant(intact)
        network.remove_variant("replay")
        return loadings is not None and bool((loadings <= self._allowed).all())


def openings_and_couplers(net, path):
    rows = pd.read_csv(path)
    couplers = {
        name: list(zip(some["action"], some["element"], strict=True)) for name, some in rows.groupby("id")
    }
    branches = (name for table in ("line", "trafo", "impedance") for name in net[table]["name"].dropna())
    return couplers | {f"open {name}": [("open", name)] for name in branches}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file")
    parser.add_argument("outages")
    parser.add_argument("--couplers")
    parser.add_argument("--rows", nargs="*", default=["switching", "redispatch"])
    arguments = parser.parse_args()
    measure.ready()
    warnings.simplefilter("ignore", pps.SwitchingWarning)
    net, outages = pps.read_network(arguments.file), pd.read_csv(arguments.outages)["outage"].tolist()
    rows = {row: EVERYTHING | {"redispatch": row == "redispatch"} for row in arguments.rows}
    if arguments.couplers:
        rows["openings and couplers"] = {"permitted": openings_and_couplers(net, arguments.couplers)}
    replay = Replay(arguments.file)
    print("| Actions | Outages | Called cleared | Confirmed | Seconds an outage | MB |\n" + "|---" * 6 + "|")
    for title, options in rows.items():
        started = time.monotonic()
        table = pps.remedies(net, contingencies=outages, **TERMS, **options)
        seconds = (time.monotonic() - started) / len(outages)
        cleared = table[(table["rank"] == 1) & table["cleared"]]
        names = [net[kind].at[label, "name"] for kind, label in cleared["outage"]]
        confirmed = sum(map(replay.is_cleared, names, cleared["operations"]))
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        cells = title, len(outages), len(cleared), confirmed, f"{seconds:.2f}", f"{megabytes:.0f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
