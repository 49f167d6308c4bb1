"""Splits and taps in studies and their figures, against pandapower's OPF of the net changed by hand."""

import html
import re

import pytest
import xarray as xr
from equipped import OPTIONS, SHIFTER, by_hand, equipped
from matplotlib.figure import Figure

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.operation.names import Names
from pp_switching.report import opening
from pp_switching.report.diagrams import read_station


@pytest.fixture(scope="module")
def swept():
    return studies.sweep(equipped(130.0), [1], **OPTIONS)


@pytest.mark.slow
def test_a_saved_sweep_keeps_splits_and_taps(swept, tmp_path):
    swept.save(tmp_path / "study.nc")
    study, net = studies.Study.load(tmp_path / "study.nc"), equipped(130.0)
    result = study.result("J=1")
    xr.testing.assert_equal(result.data, swept.result("J=1").data)
    solved = by_hand(net, result.splits, result.taps[SHIFTER])
    costs = [by_hand(net).res_cost, by_hand(net, (), study.result("J=0").taps[SHIFTER]).res_cost]
    assert list(study.table()["cost"]) == pytest.approx([*costs, solved.res_cost])
    assert list(study.table()["actions"]) == [0, 0, 1]
    prices = study.table("splits").loc[0, ["lmp", "busbar_lmp"]]
    assert list(prices) == pytest.approx(list(solved.res_bus.lam_p[[0, 5]]), abs=1e-3)
    assert study.table("gains").query("case == 'J=1'")["gain"].sum() == pytest.approx(costs[0] - result.cost)
    assert study.table("changes")["newly_switched"].iloc[-1] == "split of bus H"
    pps.apply(net, result)
    assert len(net.bus) == 6


def test_the_station_and_the_map(swept):
    before, after = swept.result("unswitched"), swept.result("J=1")
    solved = by_hand(equipped(130.0), after.splits, after.taps[SHIFTER])
    bays = read_station(after, 0).bays
    assert len(bays) == 6
    for line in range(4):
        bay = bays[f"line {line}", "from_node"]
        assert bay.flow == pytest.approx(solved.res_line.p_from_mw[line], abs=1e-3)
        assert (bay.busbar, bay.far_bus) == (solved.line.from_bus[line] == 5, "ABCD"[line])
    figure = Figure()
    diagrams, maps = figure.subplots(2, 2)
    report.station_diagrams(before, after, 0, diagrams)
    report.network_maps(before, after, maps)
    assert f"Busbar 2: LMP {solved.res_bus.lam_p[5]:.2f}" in [text.get_text() for text in diagrams[1].texts]
    assert {"Split", "Tap moved"} <= {text.get_text() for text in maps[1].get_legend().texts}

    def opening_of(case):
        parts = opening.sections(swept.result(case), before, [], Names(), [], "")
        return html.unescape(re.sub("<[^>]*>", "", "".join(parts)))

    assert "Split 1 bus and move 1 phase shifter: bus H, tap of <b>$x^$." in opening_of("J=1")
    assert "The cost falls" in opening_of("J=0")


def test_a_stopped_run_is_priced_with_its_splits_and_taps(swept):
    study = studies.stopping_times(equipped(130.0), [600], max_open=1, **OPTIONS)
    assert list(study.table()["cost"]) == pytest.approx(list(swept.table()["cost"][[0, 2]]))


def test_alternatives_with_splits():
    best = pps.run_ots(equipped(), max_open=1, splittable="all", switchable=[])
    study = studies.alternatives(equipped(), 3, tolerance=10.0, max_open=1, splittable="all", switchable=[])
    costs = list(study.table()["cost"])
    assert best.splits
    assert len(costs) > 2
    assert costs[1] == pytest.approx(best.cost)
    assert costs[1:] == sorted(costs[1:])


def test_rights_with_a_split_are_settled_at_the_first_busbar():
    result = pps.run_ots(equipped(130.0), max_open=1, splittable="all", switchable=[])
    study, price = studies.ftrs(result), result.data["lmp"].to_numpy()[0]
    rights, (row,) = study.table("ftr_worst_portfolio"), study.table("ftr").itertuples()
    assert result.splits
    assert row.rent == pytest.approx(result.settlement["congestion_rent"])
    assert row.worst_payout == pytest.approx(
        rights["mw"] @ (price[list(rights["sink"])] - price[list(rights["source"])])
    )
    assert row.worst_payout > 0


@pytest.mark.parametrize(("study", "name"), [(studies.sequential, "shiftable"), (studies.ftrs, "shiftable")])
def test_refusals(study, name):
    with pytest.raises(pps.InputError, match=f"not work together with {name}"):
        study(equipped(), **{name: "all"})
