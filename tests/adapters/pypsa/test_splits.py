"""Splits, against PyPSA's own answers for a network that is split by hand."""

import json

import numpy as np
import pytest
from adapters.pypsa.networks import (
    applied,
    assert_books_close,
    assert_power_flow_agrees,
    assert_same,
    contents,
    copy_network,
    optimized,
    pypsa,
    set_value,
)
from adapters.pypsa.stations import BUSBAR, MOVED, split_by_hand, split_of, station

import pp_switching as pps
from pp_switching.adapters import host_of
from pp_switching.core.options import Options

TABLES = ("marginal_price", "v_ang", "p")


@pytest.fixture(scope="module")
def split_station():
    n = station()
    n.buses_t.v_mag_pu_set["hub"] = [1.01, 1.02]
    return n, pps.evaluate(n, splits=split_of()), optimized(split_by_hand(n))


@pytest.fixture
def split(split_station):
    n, result, by_hand = split_station
    return copy_network(n), result, by_hand


@pytest.mark.slow
def test_the_tables_show_both_busbars_and_the_input_stays(split):
    n, result, by_hand = split
    assert result.cost == pytest.approx(by_hand.objective)
    assert n.buses.index.equals(station().buses.index)
    assert n.lines.bus0.equals(station().lines.bus0)
    for name in TABLES:
        expected = by_hand.buses_t[name] - (by_hand.buses_t[name][["a"]].to_numpy() if name == "v_ang" else 0)
        assert_same(n.buses_t[name], expected.drop(columns=BUSBAR))
        assert n.buses_t[f"busbar_{name}"].columns.tolist() == ["hub"]
        np.testing.assert_allclose(n.buses_t[f"busbar_{name}"]["hub"], expected[BUSBAR], atol=1e-6)
    price = by_hand.buses_t.marginal_price
    assert abs(price[BUSBAR] - price["hub"]).max() > 1
    np.testing.assert_allclose(
        n.generators_t.revenue["local"], by_hand.generators_t.p["local"] * price[BUSBAR]
    )
    np.testing.assert_allclose(n.loads_t.payment[["works", "mill"]], price[[BUSBAR, "hub"]] * [22, 9])
    assert_books_close(result)
    summary = json.loads(json.dumps(n.meta["switching"], allow_nan=False))
    assert (summary["splits"], summary["taps"]) == (split_of([list(pair) for pair in MOVED]), [])


def test_the_second_busbars_price_is_that_of_more_load_there(split):
    n, result, _ = split
    price = n.buses_t.busbar_marginal_price["hub"] @ n.snapshot_weightings["objective"]
    more = pps.evaluate(set_value(n, "Load", "works", p_set=22.01), splits=split_of())
    assert (more.cost - result.cost) / 0.01 == pytest.approx(price, rel=1e-5)


@pytest.mark.slow
def test_a_later_run_clears_the_busbars_of_its_own_snapshots(split):
    n = split[0]
    pps.evaluate(n, snapshots=n.snapshots[:1])
    assert n.buses_t.busbar_p["hub"].isna().tolist() == [True, False]
    pps.evaluate(n)
    assert all(n.buses_t[f"busbar_{name}"].columns.empty for name in TABLES)
    assert n.meta["switching"]["splits"] == []


@pytest.mark.slow
@pytest.mark.parametrize("form", ["netcdf", "csv_folder"])
def test_splits_survive_export_before_and_after_apply(split, form, tmp_path):
    n, result, _ = split

    def reread(network, name):
        path = tmp_path / (name + ".nc" * (form == "netcdf"))
        getattr(network, f"export_to_{form}")(path)
        return pypsa.Network(path)

    read = reread(n, "before")
    for name in TABLES:
        assert_same(read.buses_t[f"busbar_{name}"], n.buses_t[f"busbar_{name}"])
    assert read.meta["switching"] == n.meta["switching"]
    again = applied(reread(applied(read, result), "after"), result)
    assert again.buses.index.tolist() == [*n.buses.index, BUSBAR]


@pytest.mark.slow
def test_apply_gives_the_network_that_is_split_by_hand(split):
    n, result, by_hand = split
    n.determine_network_topology()
    switched = applied(n, result)
    assert switched.lines.bus0.equals(by_hand.lines.bus0)
    assert switched.buses.loc[BUSBAR, ["v_nom", "x", "y"]].tolist() == [100.0, 1.0, 1.0]
    assert switched.buses_t.v_mag_pu_set[BUSBAR].tolist() == [1.01, 1.02]
    assert_same(switched.buses_t.p, by_hand.buses_t.p)
    for name in ("revenue", "opex", "supply"):
        ours, expected = (getattr(each.statistics, name)(groupby=False) for each in (switched, by_hand))
        np.testing.assert_allclose(ours[expected.index], expected, atol=1e-3)
    once = contents(switched)
    pps.apply(switched, result)
    assert contents(switched) == once
    assert optimized(switched).objective == pytest.approx(result.cost)
    assert pps.evaluate(switched).cost == pytest.approx(result.cost)
    assert_power_flow_agrees(n, result)


def test_moving_the_components_back_restores_the_unswitched_flows(split):
    n, result, _ = split
    back = applied(n, result)
    for component, column in (("Line", "bus0"), ("Generator", "bus"), ("Load", "bus")):
        back.c[component].static[column] = n.c[component].static[column]
    n.generators_t.p_set = n.generators_t.p.copy()
    n.lpf()
    back.lpf()
    assert_same(back.lines_t.p0, n.lines_t.p0)
    assert applied(back, result).buses.index.tolist() == [*n.buses.index, BUSBAR]


@pytest.mark.slow
def test_the_busbar_gets_a_free_name_and_another_result_takes_it_away():
    n = station()
    n.add("Bus", BUSBAR)
    whole, result = pps.evaluate(n), pps.evaluate(n, splits=split_of())
    switched = applied(n, result)
    assert switched.loads.bus["works"] == "hub busbar 3"
    rejoined = applied(switched, whole)
    assert rejoined.buses.index.equals(n.buses.index)
    assert rejoined.buses_t.marginal_price.columns.equals(n.buses.index)
    assert rejoined.lines.bus0.equals(n.lines.bus0)


@pytest.mark.slow
@pytest.mark.parametrize("is_applied", [False, True])
def test_a_refusal_changes_nothing(split, is_applied):
    n, result, _ = split
    n = set_value(applied(n, result) if is_applied else n, "Line", "hd", bus0="b")
    before = contents(n)
    with pytest.raises(pps.InputError, match="'hd' is at another bus"):
        pps.apply(n, result)
    assert contents(n) == before


@pytest.mark.slow
def test_the_ac_power_flow_has_the_new_busbar(split):
    n, result, _ = split
    expected = split_by_hand(n)
    expected.generators_t.p_set = n.generators_t.p.copy()
    expected.pf()
    host = host_of(n)
    for network in (n, host.as_solved(applied(n, result), result)[0]):
        assert network.lines.bus0.equals(n.lines.bus0)
        flow = host.ac_power_flow(network, result, {})
        assert flow.buses[-2:] == [("Bus", "d"), ("busbar", "hub")]
        np.testing.assert_allclose(flow.voltage, expected.buses_t.v_mag_pu[expected.buses.index], atol=1e-6)


def with_every_unit(n):
    n.add("Bus", "warm", carrier="heat")
    n.add("Load", "heat", bus="warm", p_set=4.0)
    n.add("Link", "chp", bus0="a", bus1="warm", bus2="hub", efficiency=0.5, efficiency2=0.3, p_nom=20.0)
    n.add("Link", "cable", bus0="hub", bus1="c", efficiency=0.9, p_nom=7.0)
    n.add("Process", "plant", bus0="hub", bus1="b", rate0=-2.0, rate1=1.9, p_nom=3.0)
    n.add("StorageUnit", "dam", bus="hub", p_nom=6.0, efficiency_store=0.9, cyclic_state_of_charge=True)
    n.add("Store", "tank", bus="hub", e_nom=5.0, e_initial=3.0)
    n.add("Generator", "sink", bus="hub", sign=-1.0, p_nom=4.0, marginal_cost=-30.0)
    n.add("Generator", "spare", bus="hub", p_nom=4.0, active=False)
    names = {"Link": "chp", "Process": "plant", "StorageUnit": "dam", "Store": "tank", "Generator": "sink"}
    return [*names.items(), ("Link", "cable")]


def with_commitment(n):
    attributes = {"p_min_pu": 0.6, "start_up_cost": 40.0, "up_time_before": 0, "committable": True}
    n.add("Generator", "peaker", bus="hub", p_nom=25.0, marginal_cost=8.0, **attributes)
    return [("Generator", "peaker")]


def with_expansion(n):
    n.add("Generator", "new", bus="hub", p_nom_extendable=True, p_nom_max=12.0, capital_cost=2.0)
    set_value(n, "Line", "hc", s_nom_extendable=True, capital_cost=400.0, s_nom_min=20.0)
    return [("Generator", "new")]


def with_direct_current(n):
    n.buses["carrier"] = n.lines["carrier"] = "DC"
    return []


def cap_local_unit(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="local") <= 11, name="cap")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("extend", "options"),
    [
        (with_every_unit, {}),
        (with_commitment, {"extra_functionality": cap_local_unit}),
        (with_expansion, {}),
        (with_direct_current, {}),
        (lambda n: [], {"transmission_losses": {"mode": "tangents", "segments": 2}}),
    ],
    ids=["units", "commitment", "expansion", "direct current", "losses"],
)
def test_a_split_works_with_the_rest_of_pypsa(extend, options):
    n = station()
    moved = MOVED + extend(n)
    expected = optimized(split_by_hand(n, moved), **options)
    result = pps.evaluate(n, splits=split_of(moved), **options)
    assert result.cost == pytest.approx(expected.objective, rel=1e-6)
    assert result.cost != pytest.approx(result.base_cost, rel=1e-4)
    assert_books_close(result)
    if "transmission_losses" not in options:
        assert_power_flow_agrees(n, result)


@pytest.mark.slow
def test_a_split_holds_in_every_scenario():
    n, by_hand = station(), split_by_hand(station())
    for each in (n, by_hand):
        each.set_scenarios({"low": 0.4, "high": 0.6})
        each.loads.loc[("high", "works"), "p_set"] = 40.0
    result = pps.evaluate(n, splits=split_of())
    assert result.cost == pytest.approx(optimized(by_hand).objective)
    power = n.generators_t.p.xs("local", level="name", axis="columns") - [22.0, 40.0]
    assert_same(n.buses_t.busbar_p.xs("hub", level="name", axis="columns"), power)
    switched = applied(n, result)
    assert switched.buses.index.equals(by_hand.buses.index)
    high = switched.get_scenario("high")
    assert high.buses_t.p[BUSBAR].tolist() == pytest.approx(power["high"].tolist())
    high.lpf()
    assert_same(high.lines_t.p0, n.lines_t.p0["high"])


@pytest.mark.slow
def test_the_search_finds_the_best_split_of_all():
    n = station()
    n.remove("Load", "mill")
    n.remove("Generator", "local")
    costs = [
        solved.objective
        for pair in (("hb", "hc"), ("hb", "hd"), ("hc", "hd"))
        for load in ([], [("Load", "works")])
        if (solved := optimized(split_by_hand(n, [("Line", name) for name in pair] + load)))
    ]
    result = pps.run_ots(n, switchable=[], splittable="all", mip_gap=1e-7)
    assert result.cost == pytest.approx(min(costs))
    assert result.cost < result.base_cost
    assert_power_flow_agrees(n, result)


def test_terms_that_a_user_gives_a_moved_unit_are_refused():
    def waste(n, snapshots):
        rows = n.model.constraints["Bus-nodal_balance"]
        power = n.model["Generator-p"].sel(name=["local"]).assign_coords(name=["hub"]) * -0.1
        rows.lhs = rows.lhs + power.reindex(name=rows.indexes["name"]).fillna(0)

    with pytest.raises(pps.InputError, match=r"Generator local in the nodal balance of Bus 'hub'"):
        pps.evaluate(station(), splits=split_of(), extra_functionality=waste)


@pytest.mark.slow
def test_delays_and_stations_of_links_are_refused_by_name():
    n = station()
    n.add("Bus", "pole", carrier="DC")
    n.add("Link", ["1", "2", "3", "4"], bus0=["a", "b", "c", "d"], bus1="pole", p_nom=5.0)
    with pytest.raises(pps.InputError, match=r"'pole' cannot be split.*links and processes do not count"):
        pps.run_ots(n, splittable=["pole"])
    with pytest.raises(pps.InputError, match=r"Link '1': a delay.*not with splits"):
        pps.run_ots(set_value(n, "Link", "1", delay=1), splittable="all")


def test_apply_warns_of_a_limit_on_the_capacity_at_a_split_bus(split):
    n, result, _ = split
    n.buses.loc["hub", "nom_max_AC"] = 50.0
    with pytest.warns(pps.SwitchingWarning, match="'hub'.*both busbars together"):
        pps.apply(n, result)


@pytest.mark.slow
def test_the_checks_are_the_same_before_and_after_apply(split):
    n, result, _ = split
    switched = applied(n, result)
    for check in (pps.check_ac, pps.check_security):
        before, after = (check(network, result).summary.astype(float) for network in (n, switched))
        np.testing.assert_allclose(after, before)
        assert not np.allclose(*after.to_numpy())
    assert pps.switching_plan(switched, result).steps["cost"].iloc[-1] == pytest.approx(result.cost)


def test_a_split_of_the_slack_bus_has_the_overload_of_the_power_flow():
    n = station()
    n.generators["p_set"] = [150.0, 10.0, 5.0]
    set_value(n, "Generator", "local", control="Slack")
    expected = split_by_hand(n)
    expected.lpf()
    excess = (expected.lines_t.p0.abs() - n.lines.s_nom).clip(lower=0).sum(axis="columns")
    result = pps.evaluate(n, splits=split_of(), objective="overload")
    assert 0 < result.cost == pytest.approx(excess @ n.snapshot_weightings["objective"])
    assert_same(n.lines_t.p0, expected.lines_t.p0)


def test_a_series_does_not_take_the_busbars_tables_for_input(split):
    n = split[0]
    timeline = host_of(n).read_timeline(n, None, None, Options())
    assert [name for name in timeline.inputs() if "buses_t" in name] == ["n.buses_t.v_mag_pu_set"]
