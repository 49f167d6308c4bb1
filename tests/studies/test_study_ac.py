import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ac_triangle import AC, ac_network, in_power_flow
from study_networks import ANY_HOST, HOSTS, LINES, assert_books_close, costs, dear_generator, line, scheduled

import pp_switching as pps
from pp_switching import studies
from pp_switching.studies import Study


def assert_round_trip(study, path):
    study.save(path, overwrite=True)
    loaded = Study.load(path)
    assert (loaded.power_flow, loaded.tables) == ("ac", study.tables)
    for name in study.tables:
        pd.testing.assert_frame_equal(loaded.table(name), study.table(name), check_dtype=False)
    for case in study.cases:
        old, new = study.result(case), loaded.result(case)
        xr.testing.assert_equal(old.data, new.data)
        assert repr(old) == repr(new) and old.stats["assumed"] == new.stats["assumed"]
    return loaded


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_sweep_holds_in_the_power_flow_and_in_its_file(host, tmp_path):
    net = ac_network(host)
    study = studies.sweep(net, [1], checkpoint=tmp_path / "study.nc", **AC)
    loaded = assert_round_trip(study, tmp_path / "copy.nc")
    assert_books_close(loaded)
    cases, voltages = loaded.table().set_index("case"), loaded.table("voltages").set_index("case")
    for case in loaded.cases:
        losses, voltage = in_power_flow(net, loaded.result(case))
        assert cases.at[case, "losses"] == pytest.approx(losses, rel=1e-4)
        assert list(voltages.loc[case, "min_voltage"]) == pytest.approx(voltage, abs=1e-4)
    terms = loaded.table("settlement").set_index(["case", "term"]).loc["J=1"]
    assert terms.at["losses", "percent_of_base"] == pytest.approx(100 * np.divide(*cases["losses"][::-1]))
    assert terms.at["reactive_payment", "value"] > 1
    assert "operator" not in set(loaded.table("gains")["kind"])  # nothing is left over to hide there
    # The rating binds in MVA, while the MW stay below it.
    binding = loaded.table("branches").set_index(["case", "name"]).loc["J=0", "ac"]
    assert binding["loading_percent"] == pytest.approx(100, abs=1e-3) and binding["congested"]
    assert list(loaded.table("congestion")["at_limit"]) == [1, 0]
    assert (loaded.table("effort")["ipopt_iterations"] > 0).all() and "DC" not in repr(loaded)
    assert costs(studies.sweep(net, [1], checkpoint=tmp_path / "study.nc", **AC)) == costs(study)
    with pytest.raises(pps.InputError, match="another power_flow"):
        studies.sweep(net, [1], checkpoint=tmp_path / "study.nc")


def test_checked_outages_are_stored(tmp_path):
    net = scheduled(ac_network(ANY_HOST))
    study = studies.sweep(net, [0], objective="overload", contingencies="n-1-meshed", **AC)
    table = assert_round_trip(study, tmp_path / "study.nc").table("checked_outages")
    assert list(table["check"]) == ["checked"] * len(LINES)


@pytest.mark.slow
def test_gains_add_up_with_a_split_a_shunt_and_a_line_open_at_one_end(tmp_path):
    pytest.importorskip("pandapower")
    from adapters.pandapower.ac_nets import ac_station
    from adapters.pandapower.stations import HUB

    study = studies.sweep(ac_station("bus"), [1], splittable=[HUB], switchable=[], work_limit=10, **AC)
    assert study.result("J=1").splits
    gains = assert_round_trip(study, tmp_path / "study.nc").table("gains")
    assert_books_close(study)
    assert "stubs" in set(gains["participant"]) and "operator" not in set(gains["kind"])


def test_what_holds_only_in_dc_is_refused_by_name():
    net = ac_network(ANY_HOST)
    in_ac, in_dc = pps.evaluate(net, **AC), pps.evaluate(net)
    for refused in (
        lambda: studies.sequential(net, **AC),
        lambda: studies.ftrs(net, **AC),
        lambda: studies.ftrs(in_ac),
        lambda: studies.compare(in_dc, in_ac),
        lambda: studies.compare(in_dc, in_dc).table("voltages"),
    ):
        with pytest.raises(pps.InputError, match='power_flow="ac"'):
            refused()
    assert 'DC, without voltages; power_flow="ac"' in repr(studies.compare(in_dc, in_dc))


@pytest.mark.slow
def test_load_levels_have_no_case_that_passes_for_a_bound():
    study = studies.load_levels(ac_network(ANY_HOST), [0.8], **AC)
    net = ac_network(ANY_HOST, load=120.0)
    if ANY_HOST == "pypsa":
        net.loads["q_set"] *= 0.8
    else:
        net.load["q_mvar"] *= 0.8
    alone = pps.evaluate(net, [line(ANY_HOST, "ac")], **AC)
    assert list(costs(study).values()) == pytest.approx([alone.base_cost, alone.cost], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("host", ["pandapower", "pypsa"])
def test_alternatives_are_the_cheapest_of_all_topologies(host):
    lines = {"ab": 15.0, "bc": 200.0, "ac": 400.0, "ac2": 400.0}  # a-b is relieved from either end
    net = ac_network(host, lines=lines)
    single = sorted(pps.evaluate(net, [line(host, name, lines)], **AC).cost for name in lines)
    study = studies.alternatives(net, count=2, tolerance=5.0, max_open=1, **AC)
    assert list(costs(study).values())[1:] == pytest.approx(single[:2], rel=1e-5)
    assert set(study.table("actions")["name"]) == {"ab", "bc"}
    assert_books_close(study)


@pytest.mark.slow
def test_the_other_studies_price_their_cases_in_ac():
    net, opened = ac_network(ANY_HOST), [line(ANY_HOST, "ac")]
    best = pps.evaluate(net, opened, **AC)
    timed = studies.stopping_times(net, [5, 10], **AC)
    assert list(costs(timed).values()) == pytest.approx([best.base_cost, best.cost, best.cost], rel=1e-5)
    assert timed.table("effort")["ac_solves"].iloc[-1] > 1
    cheaper = studies.generator_costs(net, [dear_generator(ANY_HOST)], [1.0, 0.5], [0], **AC)
    output = cheaper.result("costs at 100 %, J=0").data["power"].to_numpy()[0, 1]
    assert -np.diff(list(costs(cheaper).values())) == pytest.approx(25 * output, rel=1e-2)
    limited = studies.angle_limits(net, [1], limit=0.1, **AC)
    for case in ("J=0", "J=1"):
        data = limited.result(f"angle difference, {case}").data
        assert np.abs(data["angle_difference"] * data["status"]).max() <= 0.1 + 1e-6
    assert costs(studies.sweep(net, [1], executor=2, power_flow="ac"))["J=1"] == pytest.approx(best.cost)
