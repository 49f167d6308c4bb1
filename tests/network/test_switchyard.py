"""Orders of switches, replayed on a plain graph, and what they allow against a search of all safe states."""

import itertools

import networkx as nx
import numpy as np
import pandapower as pp
import pytest

import pp_switching as pps
from pp_switching.adapters.pandapower import read
from pp_switching.contingency.actions import Equipment
from pp_switching.core.equipment import Switches
from pp_switching.core.options import Options
from pp_switching.core.permitted import NamedAction, Permitted, Setting
from pp_switching.core.topology import Action
from pp_switching.network.busbars import Busbars
from pp_switching.network.permitted import permitted_actions, read_openings
from pp_switching.network.sequence import actions_of, operations_of
from pp_switching.network.stations import find_stations, setting_of
from pp_switching.network.switches import SwitchState
from pp_switching.network.switchyard import Switchyard
from pp_switching.operation.switching_order import why_no_order

BAYS = 4


def parts(ends, closed):
    graph = nx.Graph(list(itertools.compress(ends, closed)))
    graph.add_nodes_from(itertools.chain(*ends))
    return {bus: min(part) for part in nx.connected_components(graph) for bus in part}


def is_safe(ends, closed, switch, breaks_load, held):
    part = parts(ends, [state and at != switch for at, state in enumerate(closed)])
    sides = {part[bus] for bus in ends[switch]}
    return breaks_load[switch] or len(sides & {part[bus] for bus in held}) < 2


def random_station(seed):
    """Four bays with selectors to two of three sections, which breakers or disconnectors join in a row."""
    random = np.random.default_rng(seed)
    while True:
        ends = [(bay, int(BAYS + at)) for bay in range(BAYS) for at in random.choice(3, 2, replace=False)]
        ends += [(BAYS, BAYS + 1), (BAYS + 1, BAYS + 2)]
        closed = [True, False] * BAYS + (random.random(2) < 0.7).tolist()
        if len({parts(ends, closed)[bay] for bay in range(BAYS)}) == 1:
            return ends, closed, [False] * 2 * BAYS + (random.random(2) < 0.7).tolist()


def fewest_by_search(ends, closed, breaks_load):
    """Breadth first, while the bays are one node. No bay is left on two sections."""
    fewest, steps = {}, {tuple(closed): 0}
    for state in (waiting := [tuple(closed)]):
        part = parts(ends, state)
        if moved := tuple(bay for bay in range(BAYS) if part[bay] != part[0]):
            if all(state[2 * bay] != state[2 * bay + 1] for bay in range(BAYS)):
                fewest.setdefault(moved, steps[state])
            continue
        for switch in range(len(ends)):
            after = (*state[:switch], not state[switch], *state[switch + 1 :])
            if after not in steps and is_safe(ends, state, switch, breaks_load, range(BAYS)):
                steps[after] = steps[state] + 1
                waiting.append(after)
    return fewest


@pytest.mark.parametrize("seed", range(8))
def test_each_split_has_the_shortest_safe_order(seed):
    ends, closed, breaks_load = random_station(seed)
    held, breakers = np.arange(BAYS + 3) < BAYS, np.array(breaks_load)
    switches = Switches(
        [], np.array(ends).T, np.array(closed), breakers & False, breakers, breakers, 1 * held, held
    )
    busbars = Busbars(SwitchState(switches), list(range(len(ends))), range(BAYS), 0, lambda _: True)
    found = {}
    for rest in itertools.product((False, True), repeat=len(busbars.bays) - 1):
        assignment, state = np.array([False, *rest]), list(closed)
        if (
            any(rest)
            and busbars.scheme_count
            and (count := busbars.operation_counts(assignment[None])[0]) < 99
        ):
            for switch, closes in (steps := busbars.operations(assignment)):
                assert state[switch] != closes and is_safe(ends, state, switch, breaks_load, range(BAYS))
                state[switch] = closes
            part, moved = (
                parts(ends, state),
                sorted(itertools.chain(*itertools.compress(busbars.bays, assignment))),
            )
            assert [bay for bay in range(BAYS) if part[bay] != part[0]] == moved and len(steps) == count
            found[tuple(moved)] = count
    assert found == fewest_by_search(ends, closed, breaks_load)


class Grid:
    """A plant feeds a town through a double-busbar station, a tee with a spur, and a spare line."""

    def __init__(self, coupled=True):
        self.net = net = pp.create_empty_network()
        plant, town, works, *self.bars, tee = pp.create_buses(net, 6, 110.0)
        pp.create_ext_grid(net, plant)
        pp.create_loads(net, [town, works], [100.0, 10.0])
        inner = pp.create_buses(net, 2, 110.0)
        for one, other, kind, name in zip(
            [self.bars[0], *inner], [*inner, self.bars[1]], ["DS", "CB", "DS"], ["c1", "c", "c2"], strict=True
        ):
            pp.create_switch(net, one, other, "b", coupled or name == "c1", kind, name)
        for name, far, bar in (
            ("a", plant, 0),
            ("b", town, 0),
            ("d", plant, 1),
            ("e", town, 1),
            ("f", works, 1),
        ):
            self.line(name, self.bay(name, bar), far)
        for name, far in (("t1", plant), ("t2", town), ("t3", works)):
            self.line(name, self.behind(tee, "DS", f"{name} DS"), self.behind(far, "CB", f"{name} CB"))
        self.line("spare", self.bay("spare", None), self.behind(works, "CB", "spare far", closed=False))

    def behind(self, bus, kind, name, closed=True):
        pp.create_switch(self.net, bus, new := pp.create_bus(self.net, 110.0), "b", closed, kind, name)
        return new

    def bay(self, name, bar):
        selectors = self.behind(self.bars[0], "DS", f"{name}1", bar == 0)
        pp.create_switch(self.net, self.bars[1], selectors, "b", bar == 1, "DS", f"{name}2")
        return self.behind(selectors, "CB", f"{name} CB")

    def line(self, name, one, other):
        pp.create_line_from_parameters(self.net, one, other, 1, 0.1, 10, 0, 1, name, max_loading_percent=100)

    def read(self):
        adapter = read(self.net, Options(objective="overload", closable="all"))
        self.yard = Switchyard(adapter.grid, adapter.switchgear())
        self.stations = find_stations(adapter.grid, self.yard.gear, adapter.schedule(), "all")
        self.at = {name: branch for branch, name in enumerate(adapter.grid.branch_names)}
        return self

    def order(self, *actions, outage=None):
        steps = operations_of(self.yard, self.stations, actions, outage)
        return steps and ["-+"[closes] + self.net.switch.name[at] for at, closes in itertools.chain(*steps)]

    def actions(self, order):
        names = self.net.switch.name.tolist()
        return actions_of(self.yard, self.stations, {names.index(one[1:]): one[0] == "+" for one in order})[0]

    def split(self, *lines):
        (position,) = (at for at, one in enumerate(self.stations) if one.bus == self.bars[0])
        moved = self.stations[position].assignment_of(("line", self.at[name]) for name in lines)
        return Action(position, "split", setting=setting_of(moved))


def test_a_fault_and_an_opening_take_all_legs_of_a_tee():
    grid = Grid().read()
    legs = [grid.at[name] for name in ("t1", "t2", "t3")]
    assert grid.yard.tripped(legs[:1]).branches == legs == np.flatnonzero(~grid.yard.opens_alone).tolist()
    assert grid.yard.tripped([grid.at["a"]]).branches == [grid.at["a"]]
    assert grid.order(Action(legs[0], "open")) is None
    assert grid.order(*(Action(leg, "open") for leg in legs)) == ["-t1 CB", "-t2 CB", "-t3 CB"]


def test_a_fault_without_a_real_breaker_takes_the_bays_of_its_busbar():
    grid = Grid()
    grid.net.switch["fictitious"] = grid.net.switch.name == "d CB"
    grid.read()
    assert grid.yard.tripped([grid.at["d"]]).branches == [grid.at[name] for name in "def"]


@pytest.mark.slow
def test_no_bay_moves_to_a_busbar_that_an_outage_takes():
    net = Grid().net
    net.switch["fictitious"] = net.switch.name == "d CB"
    keywords = {"objective": "overload", "contingencies": [("line", 2)]}
    split = {"bus": 3, "moved": [("line", 1), ("line", 2)]}
    assert pps.evaluate(net, splits=[split], propagate_faults=False, **keywords).splits
    with pytest.raises(pps.InputError, match=r"no switch can do that|cannot be made"):
        pps.evaluate(net, splits=[split], **keywords)


def test_a_net_that_draws_no_breakers_of_bays_trips_each_branch_alone():
    grid = Grid()
    grid.net.switch.loc[grid.net.switch.name != "c", "type"] = "DS"
    assert grid.read().yard.tripped([grid.at["t1"]]).branches == [grid.at["t1"]]


def test_a_split_moves_one_bay_at_a_time_and_leaves_a_lost_one():
    grid = Grid().read()
    split = grid.split("b", "d", "spare")
    assert grid.order(split) == ["+a2", "-a1", "+d1", "-d2", "-c"]
    assert grid.order(split, outage=grid.yard.tripped([grid.at["a"]])) == ["+d1", "-d2", "-c"]
    assert grid.actions(grid.order(split)) == [split]
    assert grid.actions(["-c"]) == [grid.split("a", "b", "spare")]
    assert grid.actions(["-a CB"]) == [Action(grid.at["a"], "open")]
    with pytest.raises(pps.InputError, match="disconnector"):
        grid.actions(["-c1"])
    (station,) = (one for one in grid.stations if one.bus == grid.bars[0])
    assert sorted(map(setting_of, station.listed[0])) == sorted(map(setting_of, station.assignments))


def test_a_reconnected_line_keeps_to_its_side_of_a_split():
    grid = Grid().read()
    reconnection = Action(grid.at["spare"], "close")
    for lines in (("b", "d", "spare"), ("a", "b", "spare"), ("a", "e", "spare"), ("d", "e", "f", "spare")):
        for actions in itertools.permutations([reconnection, grid.split(*lines)]):
            switch = grid.net.switch.set_index("name")
            for step in grid.order(*actions):
                switch.loc[step[1:], "closed"] = step[0] == "+"
            part = parts(list(zip(switch.bus, switch.element, strict=True)), switch.closed)
            side = {line.name: part.get(line.from_bus) for line in grid.net.line.itertuples()}
            assert {name for name in side if side[name] == side["spare"]} == set(lines)


def test_merges_moves_and_reconnections():
    grid = Grid(coupled=False).read()
    merge, reconnection = (Action(grid.at[name], "close") for name in ("c", "spare"))
    assert grid.order(merge) == ["+c2", "+c"]
    assert grid.order(reconnection) == ["-spare CB", "+spare1", "+spare CB", "+spare far"]
    (move,) = (
        Action(at, "move") for at, one in enumerate(grid.yard.moves) if one.bay.ends == [(0, grid.at["f"])]
    )
    assert grid.order(move) == ["+c2", "+c", "+f1", "-f2", "-c"]
    for action in (merge, reconnection, move):
        assert grid.actions(grid.order(action)) == [action]


@pytest.mark.slow
def test_closings_are_applied_and_written(tmp_path):
    net = Grid(coupled=False).net
    result = pps.evaluate(net, closed=[("line", 8), ("switch", 1)], objective="overload")
    before = pps.write_actions(net, result, tmp_path / "before.csv").table
    operations = before.dropna(subset="number")
    assert operations["number"].tolist() == list(range(1, 8))
    assert before["name"].tolist().count("c") == 1
    assert operations.set_index("name").loc[["c2", "c"], "kind"].tolist() == ["disconnector", "breaker"]
    pps.apply(net, result)
    assert pps.write_actions(net, result, tmp_path / "after.csv").table.equals(before)
    pp.rundcpp(net)
    assert net.res_line.p_from_mw.tolist() == pytest.approx(result.data["flow"].to_numpy()[0, :9], abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_closings_in_ac():
    net = Grid(coupled=False).net
    result = pps.evaluate(net, closed=[("line", 8), ("switch", 1)], objective="overload", power_flow="ac")
    pps.apply(net, result)
    pp.runpp(net, numba=False)
    mean = (net.res_line.p_from_mw - net.res_line.p_to_mw) / 2
    assert mean.tolist() == pytest.approx(result.data["flow"].to_numpy()[0, :9], abs=1e-3)


def test_a_missing_order_is_blamed_only_on_the_legs_that_are_not_opened():
    yard = Grid().read().yard
    legs = [Action(yard.grid.branch_index["line", label], "open") for label in (5, 6, 7)]
    assert "would take out line 7 too" in why_no_order(yard, legs[:2])
    assert "no breakers of its own" not in why_no_order(yard, legs)


@pytest.mark.slow
def test_no_run_opens_a_leg_alone(tmp_path):
    net = Grid().net
    net.line.loc[6, "max_i_ka"] = 0.01
    with pytest.warns(pps.SwitchingWarning, match="line 6 has no breakers of its own. The result is for"):
        alone = pps.evaluate(net, [("line", 6)], objective="overload")
    assert alone.overload == 0 < alone.base_cost
    with pytest.warns(pps.SwitchingWarning, match="would take out line 5, line 7 too"):
        written = pps.write_actions(net, alone, tmp_path / "a.csv")
    assert written.order == "not checked" and "switch" not in set(written.table["table"])
    with pytest.warns(pps.SwitchingWarning, match="no breakers of its own"):
        assert not pps.run_ots(net, objective="overload", switchable=[("line", 6)], threads=1).opened


@pytest.mark.slow
def test_closable_all_takes_the_inactive_lines_of_pypsa_that_join_no_islands():
    pypsa = pytest.importorskip("pypsa")
    net = pypsa.Network()
    net.add("Bus", ["a", "b", "island"])
    net.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=100, marginal_cost=[10, 50])
    net.add("Load", "town", bus="b", p_set=100)
    ends = {"bus0": "a", "bus1": ["b", "b", "island"], "active": [True, False, False]}
    net.add("Line", ["in", "spare", "far"], x=1, s_nom=60, **ends)
    result = pps.run_ots(net, closable="all", threads=1)
    assert (result.closed, result.cost) == ([("Line", "spare")], pytest.approx(1000))


def test_an_off_load_tap_changer_of_a_file_stays():
    net = Grid().net
    taps = {
        "tap_side": "hv",
        "tap_neutral": 0,
        "tap_pos": 0,
        "tap_min": -1,
        "tap_max": 1,
        "tap_step_degree": 1,
    }
    pp.create_transformer_from_parameters(
        net, 0, 1, 100, 110, 110, 0, 10, 0, 0, tap_changer_type="Ideal", **taps
    )
    options = Options(objective="overload", shiftable=[("trafo", 0)])
    assert len(read(net, options).shifters()) == 1
    net.bus["node_breaker"] = False
    with pytest.raises(pps.InputError, match="cannot be moved under load"):
        read(net, options).shifters()


@pytest.mark.filterwarnings("ignore:No slack reaches")
def test_settings_that_energise_what_no_action_closes_are_refused():
    grid = Grid()
    pp.create_load(grid.net, grid.behind(grid.bars[0], "CB", "load CB", closed=False), 50.0)
    grid.net.switch.loc[grid.net.switch.name == "spare CB", "closed"] = False
    grid.read()
    opening, closing = Action(grid.at["a"], "open"), Action(grid.at["spare"], "close")
    usual = ["-a CB", "+spare1", "+spare CB", "+spare far"]
    assert grid.actions(usual) == [closing, opening]
    other_busbar = ["-a CB", "+spare2", "+spare CB", "+spare far"]
    for order in (["-a CB", "+load CB"], [*usual, "+load CB"], other_busbar):
        with pytest.raises(pps.InputError, match="energises"):
            grid.actions(order)


def test_a_preventive_opening_takes_no_switch_of_a_curative_action():
    grid = Grid()
    grid.net.line.loc[0, "from_bus"] = grid.bay("a'", 0)
    grid.net.line.loc[0, "to_bus"] = grid.behind(0, "CB", "a far")
    grid.read()
    label = {name: at for at, name in grid.net.switch.name.items()}
    late = NamedAction("late", (Setting("open", ("switch", label["a' CB"])),), preventive=False)
    early = NamedAction("early", (Setting("open", ("switch", label["a far"])),), after=())
    whole = NamedAction("whole", (Setting("open", ("line", 0)),), preventive=False)
    for other in (late, whole):
        yard = grid.read().yard
        read_openings(yard, permitted_actions(Permitted((other, early)), yard, [], [], yard.grid.can_switch))
        assert grid.order(Action(0, "open")) == ["-a far"]


@pytest.mark.parametrize("coupled", [True, False], ids=["split", "move"])
@pytest.mark.parametrize("regulated", ["a", "f", 0, 1])
def test_a_voltage_that_is_held_from_afar_follows_its_bus(coupled, regulated):
    grid = Grid(coupled)
    net = grid.net
    bus = grid.bars[regulated] if regulated in (0, 1) else net.line.from_bus["abdef".index(regulated)]
    net.bus["name"] = net.bus.index.astype(str)
    pp.create_gen(net, 2, 5.0, regulated_bus_name=str(bus), target_vm_pu=1.02)
    adapter = read(net, Options(objective="overload", closable="all", power_flow="ac"))
    schedule, yard = adapter.schedule(), grid.read().yard
    if coupled:
        action = grid.split("d", "e", "f")
    else:
        (action,) = (Action(at, "move") for at, one in enumerate(yard.moves) if one.bay.ends == [(0, 4)])
    equipment = Equipment(yard.grid, 0, schedule.port_node, grid.stations, moves=yard.moves)
    node = equipment.switched_in_ac(adapter.ac_network(schedule), [action]).regulated_node.max()
    switch = net.switch.set_index("name")
    for step in grid.order(action):
        switch.loc[step[1:], "closed"] = step[0] == "+"
    part = parts(list(zip(switch.bus, switch.element, strict=True)), switch.closed)
    beside = [part[end] == part[bus] for end in net.line.from_bus[:5]]
    assert (equipment.switched([action])[0].from_node[:5] == node).tolist() == beside
