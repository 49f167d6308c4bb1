"""The figures in the interactive map. test_browser.py has how it behaves."""

import copy
import html
import itertools
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial import distance
from study_networks import ANY_HOST, HOSTS, dear_generator, line, network, over_time, scheduled

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.report import map_layout
from pp_switching.report.map_state import literal

MESH = {"ab": 200.0, "bc": 200.0, "ac": 160.0, "ad": 300.0, "dc": 120.0, "bd": 90.0}


def label(figure, name):
    texts = [text for trace in figure.data for text in trace.hovertext or ()]
    found = next(text for text in texts if text.startswith(f"<b>{name}</b>"))
    return [html.unescape(re.sub("</?b>", "", part)).strip() for part in found.split("<br>")][1:]


def buttons(figure):
    return [button.label for menu in figure.layout.updatemenus for button in menu.buttons]


def shown(figure):
    """By name, how many branches the figure opens with."""
    traces = [trace for trace in figure.data if trace.visible and trace.mode == "lines"]
    return {trace.name: trace.x.count(None) for trace in traces if len(trace.x) > 1}


def points(figure, name):
    trace = next(trace for trace in figure.data if trace.name == name and trace.mode != "lines")
    return np.column_stack([trace.x, trace.y])


@pytest.mark.slow
@pytest.mark.parametrize("opened", [[], [("line", 5)]])
@pytest.mark.parametrize("options", [{}, {"objective": "overload"}])
def test_the_worst_outage_of_every_branch_is_that_of_pandapower(opened, options):
    pp = pytest.importorskip("pandapower")
    net = network("pandapower", lines=MESH)
    net.gen["p_mw"] = 30.0
    result = pps.evaluate(net, opened, contingencies="n-1", emergency_rating=1.1, **options)
    pps.apply(net, result)
    flows = {}
    for lost in net.line.index[net.line.in_service]:
        pp.rundcpp(damaged := _without(net, lost))
        flows[net.line.name[lost]] = damaged.res_line.p_from_mw.abs()
    flows, figure = pd.DataFrame(flows), report.interactive_map(result)
    for index in net.line.index[net.line.in_service]:
        name = net.line.name[index]
        limit = 1.1 * MESH[name]
        outage, percent = re.fullmatch(
            rf"Worst outage (\w+): (.+) % of {limit:.1f} MW, temporary", label(figure, name)[-1]
        ).groups()
        assert float(percent) == pytest.approx(100 * flows.loc[index].max() / limit, abs=0.051)
        assert flows.at[index, outage] == pytest.approx(flows.loc[index].max())


def _without(net, lost):
    net = copy.deepcopy(net)
    net.line.loc[lost, "in_service"] = False
    return net


def test_an_outage_of_several_elements_survives_a_study_file(tmp_path):
    """Without a-b and the unit at c, a-c carries all 150 MW."""
    net, lost = network(ANY_HOST), [line(ANY_HOST, "ab"), dear_generator(ANY_HOST)]
    result = pps.evaluate(net, overload_cost=1e3, contingencies=[lost])
    studies.compare(result, result).save(tmp_path / "study.nc")
    figure = report.interactive_map(studies.Study.load(tmp_path / "study.nc").result("after"))
    assert label(figure, "ac")[-1] == "Worst outage ab with dear: 250.0 % of 60.0 MW, permanent"
    assert label(figure, "bc")[-1] == "No outage raises its flow"
    assert buttons(figure) == ["Loading", "Worst outage", "LMP"]


def test_a_security_check_gives_the_overloads_and_no_other_figure():
    """Of the 90 MW that a sends, a-c takes all without a-b or b-c."""
    net = network(ANY_HOST)
    result, other = pps.evaluate(net), pps.evaluate(net, [line(ANY_HOST, "ab")])
    figure = report.interactive_map(result, before=other, checks=[pps.check_security(net, result)])
    assert re.fullmatch("Worst outage (ab|bc): 150.0 % of 60.0 MW, permanent", label(figure, "ac")[-1])
    assert label(figure, "bc")[-1] == "The N-1 check lists no overload"
    assert shown(figure) == {"No overload": 2, "Above 130 %": 1}
    assert sum("Worst outage" in part for part in label(figure, "ac")) == 1  # `other` was not checked
    assert "Not checked" in [trace.name for trace in figure.data]


def test_the_limit_of_a_check_in_ac_is_not_given_in_megawatts():
    from ac_triangle import ac_network

    result = pps.evaluate(net := ac_network(ANY_HOST))
    figure = report.interactive_map(result, checks=[pps.check_security(net, result, power_flow="ac")])
    assert label(figure, "ac")[-1].endswith(" MVA, permanent")


@pytest.mark.slow
def test_over_snapshots_the_highest_loading_and_the_mean_price():
    net, _ = over_time("pypsa", [60.0, 150.0], [3.0, 1.0])
    figure = report.interactive_map(pps.evaluate(net, contingencies=[("Line", "ac")]))
    assert label(figure, "ac")[1:3] == ["60.0 MW, 100.0 % of 60.0 MW, permanent", "in snapshot 1"]
    assert label(figure, "ab")[-2:] == ["Worst outage ac: 45.0 % of 200.0 MW, permanent", "in snapshot 1"]
    assert label(figure, "Bus c") == ["mean LMP 20.00"]
    result = pps.run_ots(net, topology="per_snapshot", switching_cost=1.0)
    assert "Open in 1 of 2 snapshots" in label(report.interactive_map(result), "ac")


def test_in_ac_the_loading_and_the_worst_outage_are_those_of_pandapower():
    pp = pytest.importorskip("pandapower")
    from ac_triangle import AC, ac_network

    net = scheduled(ac_network("pandapower"))
    result = pps.evaluate(net, objective="overload", contingencies=[("line", 0)], **AC)
    figure = report.interactive_map(result)
    pps.apply(net, result)
    for damaged, part in zip((net, _without(net, 0)), label(figure, "ac")[1:], strict=True):
        pp.runpp(damaged, numba=False)
        percent = float(re.search(r"([\d.]+) % of [\d.]+ MVA", part)[1])
        assert percent == pytest.approx(damaged.res_line.loading_percent[2], abs=0.1)
    assert label(figure, "Bus c") == [f"voltage {net.res_bus.vm_pu[2]:.3f} pu"]
    assert buttons(figure) == ["Loading", "Worst outage"]


@pytest.mark.parametrize("host", HOSTS)
def test_a_closed_branch_that_only_one_result_knows(host):
    lines = {"ab": 200.0, "bc": 200.0, "ac": 60.0, "ac2": 200.0}
    net, spare = network(host, lines=lines), line(host, "ac2", lines)
    table, column = (net.lines, "active") if host == "pypsa" else (net.line, "in_service")
    table.loc[spare[1], column] = False
    before, after = pps.evaluate(net), pps.evaluate(net, closed=[spare])
    figure = report.interactive_map(after, before=before)
    assert label(figure, "ac2")[1] == "Before: open"
    assert label(figure, "ac2")[-1] == "Action: close it"
    assert len(points(figure, "Closed")) == 1
    assert shown(report.interactive_map(before, before=after))["Open"] == 1


def test_splits_and_taps_are_marked_and_named():
    pytest.importorskip("pandapower")
    from equipped import OPTIONS, equipped

    net = equipped(130.0)
    for table in ("line", "load", "gen"):
        net[table]["name"] = [f"ID-{table}-{index}" for index in net[table].index]
    result = pps.run_ots(net, **OPTIONS)
    figure, moved = report.interactive_map(result), result.splits[0].moved
    names = [
        f"{net[table].name[index]} [{table} {index}]" if table != "trafo" else "" for table, index in moved
    ]
    assert all(name in " ".join(label(figure, "Bus H")) for name in names)
    assert f"{result.data['busbar_lmp'].item():,.2f} on the second busbar" in label(figure, "Bus H")[0]
    assert points(figure, "Split").tolist() == points(figure, "Buses")[:1].tolist()
    tap = result.taps["trafo", 0]
    assert label(figure, literal("<b>$x^$"))[-1] == f"Action: change the tap from 1 to {tap:g}"
    assert len(points(figure, "Tap moved")) == 1


@pytest.mark.slow
def test_the_report_of_a_node_breaker_station_names_its_switches(tmp_path):
    pytest.importorskip("pandapower")
    from adapters.pandapower.stations import HUB, station

    net = station("double")
    for table in ("line", "load", "gen", "switch"):
        net[table]["name"] = [f"ID-{table}-{index}" for index in net[table].index]
    result = pps.evaluate(net, splits=[(HUB, [("line", 0), ("line", 1)])])
    study, path = studies.compare(pps.evaluate(net), result), tmp_path / "report.html"
    report.write_report(study, path, net=net)
    sentence, split = re.search("<p>(Split bus.*?)</p>", path.read_text("utf-8"))[1], result.splits[0]
    assert split.opened
    for table, index in (*split.moved, *split.closed, *split.opened):
        assert f"ID-{table}-{index} [{table} {index}]" in sentence
    assert "on the second busbar" in " ".join(label(report.interactive_map(result), "Bus H"))
    with pytest.raises(pps.InputError, match="not the network of this result"):
        report.write_report(study, path, net=network("pandapower"), overwrite=True)


def test_a_three_winding_transformer_goes_by_its_name():
    pp = pytest.importorskip("pandapower")
    net = network("pandapower")
    low = pp.create_bus(net, 100.0)
    pp.create_transformer3w_from_parameters(
        net, 0, 2, low, *[100.0] * 3, *[200.0] * 3, *[10.0] * 3, *[0.0] * 5, name="T-3W"
    )
    figure = report.interactive_map(pps.evaluate(net, contingencies=[("trafo3w", 0)]))
    assert label(figure, "ac")[-1] == "Worst outage T-3W: 100.0 % of 60.0 MW, permanent"
    assert label(figure, "T-3W (hv)")[0] == "From a to the star point"


def test_coordinates_are_kept_and_buses_at_one_place_are_set_apart():
    pp = pytest.importorskip("pandapower")
    net = network("pandapower", lines=MESH)
    pp.create_switch(net, 0, pp.create_bus(net, 100.0, name="a2"), "b")
    for bus, (x, y) in enumerate([(8, 50), (9, 51), (9, 51)]):  # d has none
        net.bus.loc[bus, "geo"] = f'{{"type": "Point", "coordinates": [{x}, {y}]}}'
    figure = report.interactive_map(pps.evaluate(net))
    buses = points(figure, "Buses")
    assert buses[0] == pytest.approx([8, 50])
    assert buses[1:3].mean(axis=0) == pytest.approx([9, 51])
    assert distance.pdist(np.vstack([buses, points(figure, "Branch figures")[-len(MESH) :]])).min() > 0.01
    assert label(figure, "Bus a")[1:] == ["Joined by closed switches to", "a2"]


def test_a_grid_of_one_bus():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    pp.create_load(net, bus := pp.create_bus(net, 100.0, name="only"), 5.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=9), "ext_grid", 7.0)
    assert label(report.interactive_map(pps.evaluate(net)), "Bus only") == ["LMP 7.00"]


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), min_size=6, max_size=6),
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1, max_size=20),
)
def test_no_two_buses_or_branches_share_a_place(places, ends):
    position = map_layout.fanned_out(np.array(places, dtype=float))
    routes = map_layout.routes(position, np.array(ends))
    assert distance.pdist(np.vstack([position, routes[:, 1]])).min() > 1e-6
    assert (routes[:, ::2] == position[np.array(ends)]).all()


def test_a_large_layout_parts_the_leaves_and_keeps_neighbours_close():
    """A ring of 100 with seven leaves on each node, which start on that node."""
    ring = np.arange(100)
    ends = np.append(ring, 100 + np.arange(700)), np.append((ring + 1) % 100, np.tile(ring, 7))
    adjacency = sparse.csr_array((np.ones(800), ends), shape=(800, 800))
    angle = np.tile(ring, 8) * 2 * np.pi / 100
    position = map_layout.untangled(np.column_stack([np.cos(angle), np.sin(angle)]), adjacency + adjacency.T)
    lengths, gaps = np.hypot(*(position[ends[0]] - position[ends[1]]).T), distance.pdist(position)
    assert gaps.min() > 0.1 * np.median(lengths)
    assert lengths.max() < 0.2 * gaps.max()


@given(st.text("<>&$%{}#;/ab36", min_size=1, max_size=40))
def test_plotly_finds_no_markup_in_a_name(name):
    assert not set(literal(name)) & set("<>$%")
    assert html.unescape(literal(name)) == name


def test_what_a_map_refuses():
    net = network(ANY_HOST)
    result = pps.evaluate(net)
    with pytest.raises(pps.InputError, match=r"study\.result"):
        report.interactive_map(studies.compare(result, result))
    with pytest.raises(pps.InputError, match="different buses"):
        report.interactive_map(result, before=pps.evaluate(network(ANY_HOST, lines=MESH)))
    with pytest.raises(pps.InputError, match="checks takes"):
        report.interactive_map(result, checks=[result])


def test_the_page_holds_plotly_once_and_allows_only_its_own_scripts(tmp_path):
    result = pps.evaluate(network(ANY_HOST))
    report.write_report(studies.compare(result, result), path := tmp_path / "report.html")
    text = path.read_text(encoding="utf-8")
    assert text.count("* plotly.js v") == 1
    policy = re.search('Content-Security-Policy" content="(.*?)"', text)[1]
    assert re.fullmatch(r"default-src 'none'; .*; script-src 'sha256-\S+' 'sha256-\S+'", policy)


@pytest.mark.slow
def test_plotly_is_imported_only_for_a_map():
    script = "import sys, pp_switching.report; sys.exit('plotly' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), min_size=1, max_size=14))
def test_walks_pass_every_branch_and_never_jump(ends):
    walks = map_layout.walks(np.array(ends))
    assert {branch for walk in walks for branch, _ in walk} == set(range(len(ends)))
    for walk in walks:
        steps = [ends[branch] if forward else ends[branch][::-1] for branch, forward in walk]
        assert all(one[1] == other[0] for one, other in itertools.pairwise(steps))


def test_joined_lines_draw_what_single_ones_do(monkeypatch):
    def strokes(figure):
        return {
            (trace.name, frozenset(pair))
            for trace in figure.data
            if trace.mode == "lines"
            for pair in itertools.pairwise(zip(trace.x, trace.y, strict=True))
            if (None, None) not in pair
        }

    result = pps.evaluate(network(ANY_HOST, lines=MESH | {"cb2": 200.0, "bc3": 200.0}))
    single = report.interactive_map(result)
    monkeypatch.setattr("pp_switching.report.map_layers._FEW_BRANCHES", 0)
    joined = report.interactive_map(result)
    assert strokes(joined) == strokes(single)
    assert sum(shown(joined).values()) < sum(shown(single).values())


def test_an_extreme_price_leaves_the_others_their_own_colours():
    net = network(ANY_HOST, lines=MESH)
    result = pps.evaluate(net)
    result.data["lmp"][:] = [10.0, 11.0, 12.0, 3000.0]
    figure = report.interactive_map(result)
    marker = next(trace.marker for trace in figure.data if trace.marker.showscale)
    assert np.diff(marker.color).min() >= (marker.cmax - marker.cmin) / 4
    assert (
        dict(zip(marker.colorbar.tickvals, marker.colorbar.ticktext, strict=True))[marker.color[2]] == "12.00"
    )
    buses = next(
        each
        for each in report.network_map(result, Figure().subplots()).collections
        if each.get_array() is not None
    )
    assert np.diff(buses.norm(buses.get_array())).min() >= 1 / 4
