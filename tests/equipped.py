"""A small pandapower net with a station and a phase shifter, and pandapower's own OPF of it."""

import copy

from adapters.pandapower.nets import KV, fresh, pp
from adapters.pandapower.stations import HUB, attach, hub

SHIFTER, STANDING = ("trafo", 0), 1
OPTIONS = {"splittable": [HUB], "shiftable": "all", "switchable": [], "method": "search", "work_limit": 20}


def equipped(load=75.0):
    """With a load of 130 MW at bus 3, the best answer needs both a split and the tap."""
    net = _equipped()
    net.load.loc[1, "p_mw"] = load
    return net


@fresh
def _equipped():
    net = hub()
    pp.create_transformer_from_parameters(
        net, 1, 3, 60, KV, KV, 0, 10, 0, 0, max_loading_percent=100, name="<b>$x^$",
        tap_side="hv", tap_changer_type="Ideal", tap_step_degree=0.5,
        tap_neutral=0, tap_pos=STANDING, tap_min=-2, tap_max=2,
    )  # fmt: skip
    return net


def by_hand(net, splits=(), position=STANDING):
    """A copy that is split and tapped without the package, and solved by rundcopp."""
    net = copy.deepcopy(net)
    net.trafo["tap_pos"] = float(position)
    for split in splits:
        new = pp.create_bus(net, KV)
        for element in split["moved"]:
            attach(net, element, new)
    pp.rundcopp(net)
    return net
