"""Bad input is refused by name, doubtful input is warned of, and a failed call changes only the flags."""

import copy

import numpy as np
import pytest
from adapters.pandapower.nets import KV, add_trafo, assert_same_net, bundled, pp, triangle, zoo

import pp_switching as pps
from pp_switching.errors import SwitchingWarning

FLAGS = ("converged", "OPF_converged")


@pytest.mark.parametrize(
    ("table", "label", "column", "value", "message"),
    [
        ("line", 40, "x_ohm_per_km", np.nan, "line 40: x_ohm_per_km is missing"),
        ("line", 40, "x_ohm_per_km", "ten", "line 40: x_ohm_per_km is not a number"),
        ("line", 40, "parallel", -1, "line 40: parallel"),
        ("line", 40, "to_bus", 77, "line 40: to_bus 77 is not in net.bus"),
        ("line", 40, "max_i_ka", -1.0, "line 40: its limit is negative"),
        ("line", 40, "in_service", "False", "line 40: in_service must be True or False"),
        ("line", 40, "in_service", None, "line 40: in_service must be True or False"),
        ("trafo", 6, "vk_percent", np.nan, "trafo 6: vk_percent"),
        ("trafo", 6, "vkr_percent", 50.0, "trafo 6: vkr_percent is larger"),
        ("trafo", 6, "shift_degree", np.nan, "trafo 6: shift_degree"),
        ("trafo3w", 4, "vk_mv_percent", np.nan, "trafo3w 4: vk_mv_percent"),
        ("bus", 17, "vn_kv", 0.0, "bus 17: vn_kv"),
        ("switch", 1, "element", 99, "switch 1: its element is not in net.line"),
        ("switch", 1, "bus", 0, "switch 1: its bus is at no end"),
        ("switch", 0, "z_ohm", np.nan, "switch 0: z_ohm"),
        ("gen", 0, "min_p_mw", 999.0, "gen 0: min_p_mw is above max_p_mw"),
        ("gen", 0, "bus", 77, "gen 0: bus 77 is not in net.bus"),
        ("load", 1, "p_mw", np.nan, "load 1: p_mw is missing"),
        ("load", 1, "scaling", np.inf, "load 1: scaling"),
        ("dcline", 0, "loss_percent", 100.0, "dcline 0: loss_percent"),
        ("motor", 0, "efficiency_percent", 0.0, "motor 0: efficiency_percent"),
        ("ext_grid", 0, "in_service", False, "no slack"),
        ("poly_cost", 1, "cp2_eur_per_mw2", -0.1, "gen 0 has a concave cost"),
        ("poly_cost", 2, "cp2_eur_per_mw2", 0.1, "load 3 has a concave cost.*is positive"),
        ("poly_cost", 1, "cp1_eur_per_mw", np.nan, "poly_cost 1: cp1_eur_per_mw"),
        ("poly_cost", 1, "et", "generator", "poly_cost 1: et is 'generator'"),
    ],
)
def test_a_bad_value_is_named(table, label, column, value, message):
    net = zoo()
    net[table][column] = net[table][column].astype(object)
    net[table].at[label, column] = value
    before = copy.deepcopy(net)
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net)
    assert_same_net(net, before)


def test_bad_values_out_of_service_do_not_matter():
    net = triangle()
    add_trafo(net, 0, 1, in_service=False)
    net.trafo[["vk_percent", "sn_mva", "df"]] = np.nan, 0.0, 0.0
    pp.create_load(net, 1, np.nan, in_service=False)
    assert pps.run_ots(net).cost == pytest.approx(1000)
    assert net.res_load.p_mw.tolist() == [100, 0]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 10, 9], [10, 20, 5]], "concave"),
        ([[0, 10, 5], [12, 20, 9]], "does not start where"),
        ([[10, 0, 5]], "from less to more"),
        ([[0, 10, np.nan]], "finite slope"),
        ([[0, 0], [10, 50]], "Give a list of"),
    ],
)
def test_a_bad_curve_is_named(points, message):
    net = triangle()
    pp.create_pwl_cost(net, pp.create_gen(net, 1, 0.0, min_p_mw=0.0, max_p_mw=20.0), "gen", points)
    with pytest.raises(pps.InputError, match=f"gen 1.*{message}"):
        pps.run_ots(net)


def test_two_kinds_of_cost_for_one_unit():
    net = triangle()
    pp.create_pwl_cost(net, 0, "gen", [[0, 10, 5]], check=False)
    with pytest.raises(pps.InputError, match="gen 0 has a poly_cost and a pwl_cost"):
        pps.run_ots(net)


@pytest.mark.parametrize(
    ("index", "message"), [([0, 1, 1], "line 1.*more than once"), (list("abc"), "integers")]
)
def test_a_bad_index(index, message):
    net = triangle()
    net.line.index = index
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net)


def test_what_cannot_be_modelled_is_refused_unless_out_of_service():
    net = triangle()
    pp.create_tcsc(net, 0, 1, 1.0, -10.0, 5.0, 140.0)
    with pytest.raises(pps.InputError, match="tcsc 0"):
        pps.run_ots(net)
    net.tcsc["in_service"] = False
    pp.create_svc(net, 1, 1.0, -10.0, 1.0, 140.0)
    assert pps.run_ots(net).cost == pytest.approx(1000)


@pytest.mark.parametrize(
    "option", [{"snapshots": [0]}, {"extra_functionality": print}, {"transmission_losses": 2}]
)
def test_options_of_pypsa_are_refused(option):
    with pytest.raises(pps.InputError, match=f"{next(iter(option))} is for PyPSA"):
        pps.run_ots(triangle(), **option)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.poly_cost.drop([0, 1], inplace=True), "no costs"),
        (lambda net: net.line.pop("max_loading_percent"), "no branch limits"),
        (lambda net: pp.create_load(net, pp.create_bus(net, KV), 1.0), "bus 3.*not supplied.*load 1"),
        (lambda net: net.gen.pop("min_p_mw"), "gen 0: there is no min_p_mw"),
        (lambda net: pp.create_poly_cost(net, 0, "gen", 60.0, check=False), "gen 0 has several rows"),
        (lambda net: pp.create_poly_cost(net, 9, "gen", 60.0), "gen 9, which does not exist"),
        (lambda net: pp.create_asymmetric_load(net, 1, 1.0), "asymmetric_load 0: its power is left out"),
        (
            lambda net: pp.create_dcline(net, 0, 1, 0.0, 0.0, 0.0, 1.0, 1.0, max_p_mw=1.0),
            "dcline 0: with p_mw = 0",
        ),
    ],
)
def test_a_doubtful_net_is_warned_of(change, message):
    net = triangle()
    change(net)
    with pytest.warns(SwitchingWarning, match=message):
        pps.run_ots(net, max_open=0)


def test_the_placeholder_that_makes_a_pegase_case_infeasible_is_named():
    net = bundled("case89pegase")
    with (
        pytest.warns(SwitchingWarning, match="99.999 looks like a placeholder"),
        pytest.raises(pps.InfeasibleError),
    ):
        pps.run_ots(net, max_open=0)
    net.trafo.loc[net.trafo.sn_mva == 99.999, "max_loading_percent"] = np.nan
    assert pps.run_ots(net, max_open=0).cost == pytest.approx(5733.3709, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"max_opn": 1}, {"switchable": [("line", 77)]}])
def test_old_results_do_not_look_new_after_a_failure(options):
    net = zoo()
    pps.run_ots(net, max_open=0)
    net.load.loc[0, "p_mw"] = 9999.0
    net.converged = True
    before = copy.deepcopy(net)
    with pytest.raises(pps.SwitchingError):
        pps.run_ots(net, **options)
    assert not net.OPF_converged and not net.converged
    assert_same_net(net, before, ignore=FLAGS)


def test_a_failure_while_writing_leaves_no_table_behind(monkeypatch):
    def fail(result):
        raise MemoryError

    net = triangle()
    pps.evaluate(net, [])
    before = copy.deepcopy(net)
    monkeypatch.setattr("pp_switching.adapters.pandapower.results._summary", fail)
    with pytest.raises(MemoryError):
        pps.run_ots(net)
    assert_same_net(net, before, ignore=FLAGS)
