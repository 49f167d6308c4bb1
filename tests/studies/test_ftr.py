import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from study_networks import HOSTS, line, network

import pp_switching as pps
from pp_switching import studies


def portfolio(*rights):
    return pd.DataFrame(rights, columns=["source", "sink", "mw"])


@pytest.mark.parametrize("host", HOSTS)
def test_the_dispatch_itself_is_an_adequate_portfolio(host):
    study = studies.ftrs(network(host), portfolio(("a", "c", 90)), budgets=[1])
    table = study.table("ftr").set_index("case")
    assert table.loc["J=0", ["rent", "payout", "worst_payout"]].tolist() == pytest.approx([3600] * 3)
    assert table["feasible"].all()
    assert table["shortfall"].tolist() == table["worst_shortfall"].tolist() == [0, 0]
    assert table["prorating"].tolist() == [1, 1]
    too_much = studies.ftrs(study, portfolio(("a", "c", 99)))
    assert not too_much.table("ftr")["feasible"].any()
    assert too_much.table("ftr_loading").iloc[0][["name", "loading_percent"]].tolist() == [
        "ac",
        pytest.approx(110),
    ]


@pytest.mark.parametrize("host", HOSTS)
def test_a_shortfall_after_switching_that_lowers_the_cost(host):
    """Opening a-c lets a send 200 MW in place of 90, over a-b-c. b-c then binds, with LMPs 10, 10 and 50.

    The rent is 200 * 40 = 8,000. On the unswitched grid, 260 MW can be sold into c: 60 over a-c and 200 over
    b-c. Then b-a carries 140, so b sends 340 and a takes 80. That claims 260 * 40 = 10,400.
    """
    net = network(host, load=250.0, lines={"ab": 300.0, "bc": 200.0, "ac": 60.0})
    result = pps.run_ots(net)
    assert result.opened == [line(host, "ac")]
    study = studies.ftrs(result, portfolio(("b", "c", 270), ("c", "b", 10), ("b", "a", 80)))
    row = study.table("ftr").iloc[0]
    assert row["feasible"]
    assert row[["rent", "payout", "shortfall", "worst_shortfall"]].tolist() == pytest.approx(
        [8000, 10400, 2400, 2400]
    )
    assert row["prorating"] == pytest.approx(8400 / 10800)
    assert study.table("ftr_rights")["paid"].sum() == pytest.approx(8000)
    worst = study.table("ftr_worst_portfolio")
    assert worst[["source_name", "sink_name"]].to_numpy().tolist() == [["b", "c"], ["b", "a"]]
    assert worst["mw"].tolist() == pytest.approx([260, 80])
    assert studies.ftrs(result, worst).table("ftr")["shortfall"].item() == pytest.approx(2400)


@pytest.mark.slow
def test_unswitched_the_best_portfolio_claims_exactly_the_rent_with_shifts_and_outages():
    net = network("pypsa", lines={"ab": 200.0, "bc": 200.0, "ac": 60.0, "ac2": 90.0})
    net.add("Transformer", "shifter", bus0="a", bus1="c", x=0.3, s_nom=100.0, phase_shift=2.0)
    for options in ({}, {"contingencies": "n-1-meshed", "emergency_rating": 1.1}):
        net.loads["p_set"] = 220.0
        row = studies.ftrs(pps.evaluate(net, **options)).table("ftr").iloc[0]
        assert row["rent"] > 1000
        assert row["worst_payout"] == pytest.approx(row["rent"])


@pytest.mark.parametrize(
    ("contingencies", "sold"),
    [
        ("n-1", 60),  # without one of its circuits, a-c takes half of what a sends, up to 30 MW
        ([("line", 2)], 90),  # with all in, a-c takes two thirds
        ([[("line", 1), ("line", 4)]], 60),
    ],
)
def test_rights_hold_after_the_results_own_contingencies(contingencies, sold):
    """a-c has two circuits, and d hangs on c."""
    net = network("pandapower", lines={"ab": 200.0, "bc": 200.0, "ac": 30.0, "cd": 200.0, "bc2": 200.0})
    net.line.loc[[1, 4], "x_ohm_per_km"] = 20.0
    net.line.loc[2, ["parallel", "x_ohm_per_km"]] = 2, 20.0
    result = pps.evaluate(net, contingencies=contingencies)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = studies.ftrs(result, portfolio(("a", "c", sold)))
    assert study.table("ftr_loading")["loading_percent"].max() == pytest.approx(100)
    assert study.table("ftr")["worst_payout"].item() == pytest.approx(study.table("ftr")["rent"].item())
    assert any("cut off a bus: line 3." in str(one.message) for one in caught) == (contingencies == "n-1")


def test_the_worst_payout_equals_a_dense_lp_on_the_118_bus_case():
    pytest.importorskip("pandapower")
    net = pps.cases.ieee118_congested()
    result = pps.evaluate(
        net, [("line", index) for index in net.line.index[net.line["name"].isin(["89-91", "94-96"])]]
    )
    incidence = np.eye(118)[net.line["from_bus"]] - np.eye(118)[net.line["to_bus"]]
    flows = incidence / net.line["x_ohm_per_km"].to_numpy()[:, None]
    ptdf, limit = flows @ np.linalg.pinv(incidence.T @ flows), net.line["max_i_ka"].to_numpy() * 138 * 3**0.5
    lp = linprog(
        net.res_bus["lam_p"], np.r_[ptdf, -ptdf], np.r_[limit, limit], np.ones((1, 118)), [0], (None, None)
    )
    assert studies.ftrs(result).table("ftr")["worst_payout"].item() == pytest.approx(-lp.fun)
    with pytest.raises(pps.InputError, match=r"could be bus 68 .* or bus 69"):
        studies.ftrs(result, portfolio(("69", "90", 1)))
    by_name = studies.ftrs(result, portfolio(("69", "90", 1)), buses="name").table("ftr_rights")
    assert by_name["payout"].item() == pytest.approx(net.res_bus["lam_p"][89] - net.res_bus["lam_p"][68])


def test_an_unrated_branch_that_is_opened_leaves_the_shortfall_unbounded():
    net = network("pypsa", lines={"ac": 60.0, "ab": 60.0, "bc": 60.0})
    net.lines["s_nom"] = [np.inf, np.inf, np.inf]
    net.lines.loc["ac", "s_nom"] = 60.0
    net.add("Line", "direct", bus0="a", bus1="b", x=10.0, s_nom=np.inf)
    # Power sent from b to both a and c can cancel on a-c, so any amount of it is feasible.
    study = studies.ftrs(pps.evaluate(net, [("Line", "direct")]))
    assert study.table("ftr")["worst_shortfall"].item() == np.inf
    assert study.table("ftr_worst_portfolio").empty


def test_a_csv_portfolio_and_its_mistakes(tmp_path):
    result, file = pps.evaluate(network("pypsa")), tmp_path / "rights.csv"
    file.write_text("Source;Sink;MW\na;c;22,5\n")
    assert studies.ftrs(result, file).table("ftr")["payout"].item() == pytest.approx(22.5 * 40)
    for row, message in (
        ("a;x;1", "line 2: no bus"),
        ("a;c;-1", "swap source and sink"),
        ("a;c;", "mw must be"),
    ):
        file.write_text(f"source;sink;mw\n{row}\n")
        with pytest.raises(pps.InputError, match=message):
            studies.ftrs(result, file)
