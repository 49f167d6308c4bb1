"""Makes the samples of the stored formats with the release that is imported: ``samples.py FOLDER SUFFIX``."""

import pickle
import sys
from pathlib import Path

import pandas as pd

import pp_switching as pps

OVERLOAD = {"objective": "overload", "contingencies": "n-1", "work_limit": 100}
LISTED = [("gen", 0), ("line", 3), ("line", 1), [("line", 0), ("load", 1)]]  # line 3 is a bridge
PRICED = {"contingencies": LISTED, "overload_cost": 100.0, "work_limit": 100}
SERIES = {"profiles": {"load.scaling": pd.Series([1.0, 1.2])}, "chunk": 1, "executor": 1, "max_open": 1}


def net():
    """A triangle in which line 2 is weak, and a plant at the end of a bridge."""
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 4, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for one, other, ka in ((0, 1, 0.7), (1, 2, 0.7), (0, 2, 0.3), (2, 3, 1.0)):
        pp.create_line_from_parameters(net, one, other, 1, 0.5, 5, 0, ka, max_loading_percent=100)
    limits = {"min_p_mw": 0, "max_p_mw": 300, "min_q_mvar": -99, "max_q_mvar": 99}
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, **limits), "ext_grid", 10.0)
    pp.create_poly_cost(net, pp.create_gen(net, 3, 80.0, **limits), "gen", 50.0)
    pp.create_loads(net, [2, 1], [150.0, 10.0])
    return net


if __name__ == "__main__":
    folder, suffix = Path(sys.argv[1]), sys.argv[2]
    in_ac = PRICED | {"power_flow": "ac", "contingencies": LISTED[:3]}
    results = [pps.run_ots(net(), max_open=0, **options) for options in (OVERLOAD, PRICED, in_ac)]
    tables = [[one.overloads, one.binding_outages, one.checked_outages] for one in results]
    shown = [[table.to_dict("list") for table in three] for three in tables]
    (folder / f"results_{suffix}.pickle").write_bytes(pickle.dumps((results, shown)))
    pps.studies.sweep(net(), [0], checkpoint=folder / f"study_{suffix}.nc", **OVERLOAD)
    for name, options in (("overload", OVERLOAD), ("listed", PRICED)):
        pps.run_series(net(), folder=folder / f"series-{name}-{suffix}", **SERIES, **options)
