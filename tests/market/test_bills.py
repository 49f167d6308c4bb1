"""What is paid, and by whom, on the triangle of `study_networks`."""

import json
import math
import pickle

import pytest
from study_networks import ANY_HOST, HOSTS, LINES, line, network, over_time, scheduled

import pp_switching as pps
from pp_switching import report, studies
from pp_switching.cli import main

# With a-b rated 140 MW, c needs 10 MW more than a-b can bring once a-c is open. At 30 per MW, overload is
# cheaper than the 40 that c's own power costs more. The bill stays 1,500; the overload falls from 40 to 10.
WEAK = LINES | {"ab": 140.0}
PRICED = {"overload_cost": 30.0, "max_open": 1, "threads": 1}
FIGURES = {"bill": 1500, "base_bill": 1500, "bill_savings": 0, "penalty": 300, "base_penalty": 1200}
APART = "The penalty for overload, which nobody pays, goes from 1,200.00 to 300.00."


def words(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize("host", HOSTS)
def test_the_penalty_is_no_part_of_a_bill(host):
    result = pps.run_ots(net := network(host, lines=WEAK), **PRICED)
    stored = net.meta["switching"] if host == "pypsa" else net.res_switching.iloc[0]
    for figures in ({name: getattr(result, name) for name in (*FIGURES, "cost")}, stored):
        assert {name: figures[name] for name in FIGURES} == pytest.approx(FIGURES)
        assert figures["cost"] == pytest.approx(1800)
    assert "cost 1,500.00 unswitched 1,500.00 savings 0.00%" in words(result)
    assert "penalty 300.00 (unswitched 1,200.00), which nobody pays" in words(result)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert pps.switching_plan(net, result).steps[["bill", "penalty"]].iloc[0].tolist() == pytest.approx(
        [1500, 300]
    )
    check = pps.check_ac(net, result)
    assert [*check.summary["cost"], check.savings] == pytest.approx([1500, 1500, 0])
    study = studies.compare(pps.evaluate(net, overload_cost=30.0), result)
    assert study.table().iloc[1][list(FIGURES)].to_dict() == pytest.approx(FIGURES)
    assert study.table("gains")["gain"].sum() == pytest.approx(0, abs=1e-6)
    assert "1,800" not in repr(study)


def test_megawatts_have_no_bill():
    result = pps.evaluate(scheduled(network(ANY_HOST)), objective="overload")
    assert result.cost == pytest.approx(40)
    assert math.isnan(result.bill) and math.isnan(result.penalty)


@pytest.mark.slow
def test_the_command_and_its_report_show_the_penalty_apart(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pps.write_network(network("pypsa", lines=WEAK), "grid.nc")
    flags = "--overload-cost 30 --max-open 1 --threads 1 --json a.json --report a.html --plan --check-ac"
    assert main(["solve", "grid.nc", *flags.split()]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "a.html").read_text("utf-8")):
        assert f"The cost stays at 1,500.00 per hour. {APART}" in words(text)
    answer = json.loads((tmp_path / "a.json").read_text())
    assert {name: answer[name] for name in FIGURES} == pytest.approx(FIGURES)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_series_shows_the_penalty_apart(host, tmp_path):
    net, arguments = over_time(host, [150.0, 60.0], [1.0, 2.0], lines=WEAK)
    pps.run_series(net, folder=tmp_path / "run", **arguments, **PRICED)
    series = pps.load_series(tmp_path / "run")
    assert series.table[["bill", "penalty", "base_penalty"]].to_numpy().ravel() == pytest.approx(
        [1500, 300, 1200, 1200, 0, 0]
    )
    assert "cost 2,700.00 unswitched 2,700.00 savings 0.00 (0.00%)" in words(series)
    assert repr(pickle.loads(pickle.dumps(series))) == repr(series)
    report.write_report(series, tmp_path / "a.html")
    assert f"2,700.00 against 2,700.00 unswitched. {APART}" in (tmp_path / "a.html").read_text("utf-8")

    manifest = json.loads((path := tmp_path / "run" / "series.json").read_text())
    del manifest["overload_cost"]  # as release 0.2.0 wrote it
    path.write_text(json.dumps(manifest))
    older = pps.load_series(tmp_path / "run")
    assert older.cost == pytest.approx(3000) and math.isnan(older.bill)
    assert "with penalty 3,000.00" in words(older) and "cost 3,000.00" not in words(older)
    assert pps.run_series(net, folder=tmp_path / "run", **arguments, **PRICED).bill == pytest.approx(2700)


@pytest.mark.parametrize("host", HOSTS)
def test_redispatch_is_paid_as_bid_by_the_operator(host):
    """60 MW move down at a and up at c, at the default of 1 per MW each way."""
    net = scheduled(network(host))
    before, after = (pps.evaluate(net, opened, objective="redispatch") for opened in ([], [line(host, "ac")]))
    study = studies.compare(before, after)
    gains = study.table("gains").groupby("kind")["gain"]
    assert gains.sum()["operator"] == pytest.approx(120)
    assert gains.apply(lambda gain: gain.abs().max()).drop("operator").max() == 0
    paid = study.table("spread").set_index("name")["most_paid"]
    assert paid[["cheap", "dear", "town"]].tolist() == pytest.approx([60, 60, 0])
