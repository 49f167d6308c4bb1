"""Nets written back as operators' files, against the original's text and pypowsybl's own reading."""

import gzip
import json
import warnings
import zipfile
from collections import Counter

import numpy as np
import pytest
from adapters.files.test_operator_files import element, flows_of, mixed_network
from adapters.files.test_raw import raw
from operator_files import (
    export,
    node_breaker_network,
    pandapower,
    pandapower_flows,
    powsybl_flows,
    pypowsybl,
    ucte_network,
)

import pp_switching as pps
from pp_switching.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::pp_switching.SwitchingWarning")
OVERLOAD = {"objective": "overload", "power_flow": "dc"}


def lines_of(path):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            return [line for name in archive.namelist() for line in archive.read(name).splitlines(True)]
    return (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).splitlines(True)


def written(net, original):
    """The new file, and the lines in which it differs."""
    pps.write_network(net, path := original.with_name(f"new {original.name}"), overwrite=True)
    # XIIDM lists the nodes of each bus beside its solved voltage, and JIIDM has a line for a connection.
    old, new = ([line for line in lines_of(one) if b"<iidm:bus v=" not in line] for one in (original, path))
    if len(old) != len(new):
        return path, list((Counter(old) - Counter(new)).elements())
    return path, [line.decode("latin-1") for before, line in zip(old, new, strict=True) if before != line]


def assert_pypowsybl_agrees(path, net, flows, ac=False, atol=1e-4):
    theirs = powsybl_flows(pypowsybl.network.load(path), net, ac)
    np.testing.assert_allclose(theirs[flows.index], flows, atol=atol)


def assert_reported_in_ac(path, net, result, atol=0.5):
    """With pypowsybl's defaults, which leave up to 1 MW with the slack."""
    network = pypowsybl.network.load(path)
    assert result.power_flow == "ac" and pypowsybl.loadflow.run_ac(network)[0].status.name == "CONVERGED"
    flows = net.res_line["p_from_mw"].set_axis(net.line["origin_id"]).fillna(0.0)
    np.testing.assert_allclose(network.get_lines()["p1"][flows.index].fillna(0.0), flows, atol=atol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count"), [("XIIDM", 1), ("JIIDM", 2), ("UCTE", 1), ("PSS/E", 1), ("CGMES", 2)]
)
def test_an_opening_is_the_only_difference(kind, count, tmp_path):
    net = pps.read_network(original := export(ucte_network(), tmp_path, kind))
    result = pps.run_ots(net, max_open=1, **OVERLOAD)
    assert len(result.opened) == 1
    pps.apply(net, result)
    path, changed = written(net, original)
    assert len(changed) == count
    assert_pypowsybl_agrees(path, net, flows_of(net, result))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["PSS/E", "CGMES"])
def test_a_split_and_an_opening_operate_the_switches_of_their_order(kind, tmp_path):
    net = pps.read_network(original := export(node_breaker_network(), tmp_path, kind))
    split = pps.run_ots(net, splittable="all", switchable=[], max_open=1, **OVERLOAD).splits
    result = pps.evaluate(
        net,
        [("line", int(net.line.index[net.line.description == "Line from south to east"][0]))],
        splits=split,
        objective="overload",
    )
    pps.apply(net, result)
    path, changed = written(net, original)
    switches = [pypowsybl.network.load(one).get_switches()["open"] for one in (original, path)]
    operated = switches[0].index[switches[0] != switches[1]]
    of_split = {net.switch.origin_id[label] for _, label in (*split[0].opened, *split[0].closed)}
    assert len(set(operated) - of_split) == 2 and len(changed) == len(operated) == len(of_split) + 2
    assert_reported_in_ac(path, net, result)


@pytest.mark.slow
def test_a_split_of_the_french_grid(shared_data, tmp_path):
    original = tmp_path / "winter-a.xiidm.gz"
    original.write_bytes((shared_data / "france" / original.name).read_bytes())
    net, coupler = pps.read_network(original), "AQUEDP6_AQUED   6COUPL.1  DJ"
    permitted = {"split": [("open", coupler)]}
    result = pps.run_ots(
        net, objective="overload", permitted=permitted, exact_open=1, allow_new_overloads=True
    )
    assert len(result.splits) == 1
    pps.apply(net, result)
    path, (changed,) = written(net, original)
    assert f'<iidm:switch id="{coupler}"' in changed and 'open="true"' in changed
    assert_reported_in_ac(path, net, result, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["UCTE", "CGMES"])
def test_a_closing_a_tap_and_set_points(kind, tmp_path):
    net = pps.read_network(original := export(ucte_network(), tmp_path, kind))
    result = pps.evaluate(
        net, closed=[("switch", 0)], taps={element(net, "trafo", "FALPHA11 FALPHA12 1"): -3}, **OVERLOAD
    )
    pps.apply(net, result)
    net.gen["p_mw"] += [-123.456789, 150.0]
    net.gen["vm_pu"] -= 0.01
    net.load["scaling"] = 1.02
    pandapower.create_poly_cost(net, 0, "gen", 10.0)
    path, _ = written(net, original)
    assert_pypowsybl_agrees(path, net, pandapower_flows(net, ac=True), ac=True, atol=0.05)


@pytest.mark.slow
def test_every_kind_of_branch_and_tap(tmp_path):
    net = pps.read_network(original := export(mixed_network(1), tmp_path, "CGMES"))
    for table in ("trafo", "trafo3w"):
        net[table]["tap_pos"] = net[table]["tap_min"].fillna(net[table]["tap_pos"])
    for table in ("trafo", "trafo3w", "impedance"):
        net[table].loc[0, "in_service"] = False
        assert_pypowsybl_agrees(written(net, original)[0], net, pandapower_flows(net))
        net[table].loc[0, "in_service"] = True
        net.switch["closed"] = True


def test_a_raw_file_keeps_what_pypowsybl_would_misread(tmp_path):
    text = raw(
        bus=["1,'Ä',230.0,3", "2,'B',230.0,1", "3,'C',230.0,1,1,1,1,0.9"],
        load=["3,'1',1,1,1,50.0,0.0,20.0,0.0,10.0 / a comment"],
        line=[
            "1,-2,'1',0.0,0.1,0.0,100.0 / short",
            "2 3 '1 ' 0.0 0.1",
            "1,3,'1',0,0.1",
            "1,3,'1',0,0.2,0,,,,,,,,0",
        ],
        trafo=["1,3,0,'T'", "@! a remark", "0,0.1", "1.0,0,0.0,100,0,0,3,0,10.0,-10.0,1.1,0.9,5", "1.0"],
        switched=["3,1,0,1,1.1,0.9,0,100.0,' ',12.5,2,10.0"],
    )
    (original := tmp_path / "grid.raw").write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    net = pps.read_network(original, encoding="cp1252")
    net.line["in_service"] = [False, True, True, True]
    net.load["p_mw"] += 5.0
    net.gen["p_mw"], net.gen["vm_pu"], net.trafo["tap_pos"] = 80.0, 1.02, net.trafo["tap_max"]
    path, changed = written(net, original)
    assert [line.removesuffix("\r\n") for line in changed] == [
        "3,'1',1,1,1,55.0,0.0,20.0,0.0,10.0 / a comment",
        "1,'1',80.0,0.0,300.0,-300.0,1.02",
        "1,-2,'1',0.0,0.1,0.0,100.0,,,,,,,0 / short",
        "1,3,'1',0,0.2,0,,,,,,,,1",
        "1.0,0,10.0,100,0,0,3,0,10.0,-10.0,1.1,0.9,5",
    ]
    again = pps.read_network(path, encoding="cp1252")
    np.testing.assert_allclose(pandapower_flows(again, ac=True), pandapower_flows(net, ac=True), atol=1e-6)


def test_rawx(tmp_path):
    ucte_network().save(original := tmp_path / "grid.rawx", "PSS/E", {"psse.export.raw-format": "false"})
    net = pps.read_network(original)
    net.line.loc[1, "in_service"], net.load["scaling"] = False, 0.9
    pps.write_network(net, path := tmp_path / "new.rawx")
    old, new = (json.loads(one.read_text())["network"] for one in (original, path))
    assert {table for table in old if old[table] != new[table]} == {"acline", "load"}
    assert_pypowsybl_agrees(path, net, pandapower_flows(net))


def test_other_changes_are_refused_by_name(tmp_path):
    def refused(net, words, name="new.uct"):
        with pytest.raises(pps.InputError, match=words):
            pps.write_network(net, tmp_path / name)
        assert not (tmp_path / name).exists()

    net = pps.read_network(original := export(ucte_network(), tmp_path, "UCTE"))
    refused(net, "not converted.*ends in .uct", "new.xiidm")
    net.trafo["tap_pos"] = 40.0
    refused(net, r"trafo 0 \(FALPHA11 FALPHA12 1\) has no tap position 40")
    net.line.loc[2, "max_i_ka"], net.load.loc[0, "in_service"] = 9.0, False
    pandapower.create_bus(net, 380.0, name="second")
    refused(net, r"bus 7 \(second\) is not in the file.*max_i_ka of line 2 \(F.*in_service of load 0")
    net = pps.read_network(original)
    net.load.loc[0, "p_mw"] = 1e8
    refused(net, "in UCTE, p0 of 'FBRAVO21_load' would be 150")
    original.write_text(original.read_text().replace("750.000", "700.000"))
    refused(net, "has gone or changed")
    refused(pandapower.create_empty_network(), "this net names none")


@pytest.mark.slow
def test_what_xiidm_would_lose_is_refused(tmp_path):
    network = node_breaker_network()
    network.create_loads(id="tapped", voltage_level_id="east", node=99, p0=1.0, q0=0.0)
    network.create_switches(id="tee", voltage_level_id="east", node1=3, node2=99, kind="DISCONNECTOR")
    net = pps.read_network(original := export(network, tmp_path))
    net.line.loc[net.line["name"] == "hub-east", "in_service"] = False
    with pytest.raises(pps.InputError, match=r"no breakers open line 2 \(hub-east\) and nothing else"):
        written(net, original)
    own = '<iidm:extension id="hub"><x:ourOwn xmlns:x="urn:x"/></iidm:extension></iidm:network>'
    original.write_text(original.read_text().replace("</iidm:network>", own))
    with pytest.raises(pps.InputError, match=r"drop an extension.*ourOwn"):
        written(pps.read_network(original), original)


def test_an_original_that_has_moved_is_found_where_the_net_says(tmp_path, monkeypatch):
    net = pps.read_network(original := export(ucte_network(), tmp_path, "UCTE"))
    moved = original.rename(tmp_path / "moved.uct")
    with pytest.raises(pps.InputError, match="has gone or changed"):
        written(net, moved)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    net["origin_file"] = "~/moved.uct"
    assert written(net, moved)[0].read_bytes() == moved.read_bytes()


@pytest.mark.slow
def test_a_disconnected_terminal_of_cgmes_is_closed_and_its_source_is_kept(tmp_path):
    whole, folder = export(node_breaker_network(), tmp_path, "CGMES"), tmp_path / "parts"
    with zipfile.ZipFile(whole) as archive:
        archive.extractall(folder)
    (ssh,) = folder.glob("*SSH*")
    before, terminal, after = ssh.read_bytes().partition(b'hub-north_ACLS_T_1">')
    ssh.write_bytes(before + terminal + after.replace(b"true", b"false", 1))
    net = pps.read_network(folder)
    net.switch.loc[net.switch["name"] == "hub-north_ACLS_T_1_SW_fict", "closed"] = True
    with pytest.raises(pps.InputError, match="would then hold two networks"):
        pps.write_network(net, folder / "new.zip")
    pps.write_network(net, path := tmp_path / "new.zip")
    assert Counter(lines_of(path)) == Counter(lines_of(whole))
    with pytest.raises(pps.InputError, match="over the archive"):
        pps.write_network(pps.read_network(whole), whole, overwrite=True)


@pytest.mark.slow
def test_a_target_that_is_changed_after_apply_is_written(tmp_path):
    network = ucte_network()
    network.create_minmax_reactive_limits(id="FDELTA11_generator", min_q=-2.0, max_q=2.0)
    net = pps.read_network(original := export(network, tmp_path))
    pps.apply(net, pps.evaluate(net, objective="overload", power_flow="ac"))
    assert written(net, original)[1] == []
    net.gen.loc[1, "target_vm_pu"] = 405.0 / 380.0
    generators = pypowsybl.network.load(written(net, original)[0]).get_generators()
    assert generators["target_v"].tolist() == pytest.approx([400.0, 405.0])


@pytest.mark.slow
def test_set_points_that_would_have_no_effect_are_named(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.update_static_var_compensators(id="SVC", regulating=False)
    network.update_generators(id="GH1", regulated_element_id="LD1", target_v=225.0)
    net = pps.read_network(original := export(network, tmp_path))
    with warnings.catch_warnings():
        warnings.simplefilter("error", pps.SwitchingWarning)
        written(net, original)
    net.gen.loc[net.gen["name"] == "GH1", "vm_pu"] += 0.01
    with pytest.warns(pps.SwitchingWarning, match=r"vm_pu of gen 0 \(GH1\) is not written"):
        written(net, original)
    net.sgen.loc[net.sgen["name"] == "SVC", "q_mvar"] = 20.0
    with pytest.raises(pps.InputError, match=r"no set-point for this reactive power of sgen . \(SVC\)"):
        written(net, original)


def test_the_command_writes_the_answer_into_the_file(tmp_path):
    original, path = export(ucte_network(), tmp_path, "UCTE"), tmp_path / "new.uct.gz"
    assert (
        main(["solve", str(original), "--objective", "overload", "--max-open", "1", "--out", str(path)]) == 0
    )
    (changed,) = set(lines_of(path)) - set(lines_of(original))
    assert changed[20:21] == b"8"
