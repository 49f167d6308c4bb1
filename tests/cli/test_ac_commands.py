import json
import re
import sys
from dataclasses import replace

import pandas as pd
import pytest
from ac_triangle import AC, ac_network, ac_over_time, in_power_flow
from study_networks import ANY_HOST, HOSTS, line, network, scheduled

import pp_switching as pps
from pp_switching.cli import main, printing

IN_AC = ["--power-flow", "ac", "--threads", "1"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(net):
    pps.write_network(net, path := "grid.nc" if hasattr(net, "generators") else "grid.json")
    return path


def printed(capsys):
    return in_one_line(capsys.readouterr().out)


def in_one_line(text):
    text = " ".join(text.split())
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)
    return text


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_solve_prints_and_writes_the_ac_answer(host, capsys, tmp_path):
    net = ac_network(host)
    assert main(["solve", saved(net), *IN_AC, "--ac-limit", "power", "--json", "out.json"]) == 0
    text, answer = printed(capsys), json.loads((tmp_path / "out.json").read_text())
    alone = pps.evaluate(ac_network(host), [line(host, "ac")], ac_limit="power", **AC)
    losses, voltage = in_power_flow(net, alone)
    expected = {"cost": alone.cost, "base_cost": alone.base_cost, "losses": losses}
    expected |= {"min_voltage": min(voltage), "max_voltage": max(voltage)}
    assert {name: answer[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert answer["power_flow"] == "ac" and answer["settlement"]["reactive_payment"] > 0
    assert f"losses are {losses:.2f} MW" in text and f"between {min(voltage):.3f} and" in text
    assert "DC" not in text and "Reactive load payment" in text


def test_outages_assumptions_and_a_missing_bound():
    with pytest.warns(pps.SwitchingWarning):
        result = pps.evaluate(network(ANY_HOST), overload_cost=1.0, contingencies="n-1", **AC)
    result = replace(result, bound=float("nan"), status="feasible")
    text = in_one_line(printing.answer(result, result))
    assert "no bound" in text and "checked 3 of 3 outages" in text and "overload (MVA)" in text
    assert result.stats["assumed"] and all(words in text for words in result.stats["assumed"])
    answer = json.loads(json.dumps(printing.as_json(result, result, {}), allow_nan=False))
    assert (answer["bound"], answer["gap"], answer["assumed"]) == (None, None, result.stats["assumed"])
    assert [row["check"] for row in answer["checked_outages"]] == ["checked"] * 3


@pytest.mark.slow
def test_a_dc_answer_names_the_flag_and_can_be_priced_in_ac(capsys, tmp_path):
    flags = ["--reoptimize", "--ac-limit", "power", "--json", "out.json"]
    assert main(["solve", saved(ac_network(ANY_HOST)), *flags]) == 0
    text, answer = printed(capsys), json.loads((tmp_path / "out.json").read_text())
    assert "DC model" in text and "--power-flow ac" in text
    alone = pps.evaluate(ac_network(ANY_HOST), [line(ANY_HOST, "ac")], ac_limit="power", **AC)
    assert answer["power_flow"] == "dc" and "losses" not in answer
    assert answer["check_ac"]["ac_savings"] == pytest.approx(alone.savings, rel=1e-5)


@pytest.mark.slow
def test_remedies_in_ac(capsys, tmp_path):
    net = scheduled(ac_network(ANY_HOST))
    assert main(["remedies", saved(net), "--power-flow", "ac", "--json", "out.json"]) == 0
    text, answer = printed(capsys), json.loads((tmp_path / "out.json").read_text())
    expected = (table := pps.remedies(net, power_flow="ac"))["overload"]
    assert [row["overload"] for row in answer["remedies"]] == pytest.approx(list(expected)) and len(expected)
    assert answer["power_flow"] == "ac" and "overload (MVA)" in text and "DC" not in text
    diverged = table.assign(overload=float("inf"), overload_after=float("inf"))
    assert "no convergence" in in_one_line(printing.remedies(diverged, False))


@pytest.mark.slow
def test_refusals_come_before_any_output(capsys, tmp_path, monkeypatch):
    path = saved(ac_network(ANY_HOST))
    (tmp_path / "rights.csv").write_text("source,sink,mw\na,c,10\n")

    def assert_refused(words, *arguments):
        assert main(list(arguments)) == 2
        out, error = capsys.readouterr()
        assert words in error and not out and not (tmp_path / "out").exists()

    assert_refused("ac_limit belongs to", "solve", path, "--ac-limit", "power")
    assert_refused("ftrs does not work", "study", path, *IN_AC, "--ftr", "rights.csv", "--out", "out")
    monkeypatch.setitem(sys.modules, "casadi", None)
    install = 'pip install "pp_switching[ac]"'
    for command in ("solve", "study", "series"):
        assert_refused(install, command, path, *IN_AC, "--out", "out")
    assert_refused(install, "solve", path, "--reoptimize")
    assert main(["remedies", path, "--power-flow", "ac"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("host", ["pandapower", "pypsa"])
def test_study_and_series_in_ac(host, capsys, tmp_path):
    alone = pps.evaluate(ac_network(host), [line(host, "ac")], **AC)
    net, _ = ac_over_time(host, [150.0], [1.0])
    path, checks = saved(net), ["--check-ac", "--plan"]
    assert main(["study", path, *IN_AC, "--max-open", "1", "--out", "study", *checks]) == 0
    assert "AC model" in printed(capsys) and (tmp_path / "study" / "voltages.csv").exists()
    assert list(pd.read_csv("study/cases.csv")["cost"]) == pytest.approx([alone.base_cost, alone.cost])
    (tmp_path / "loads.csv").write_text("step,load.0.p_mw\n0,150\n")
    profiles = ["--profiles", "loads.csv"] * (host == "pandapower")
    assert main(["series", path, *IN_AC, *profiles, "--workers", "1", "--out", "series"]) == 0
    assert f"losses are {alone.settlement['losses']:.2f} MWh" in printed(capsys)
    assert list(pd.read_csv("series/snapshots.csv")["cost"]) == pytest.approx([alone.cost])
