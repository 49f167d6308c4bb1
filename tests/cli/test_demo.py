"""The demo without options: what it prints is checked against pandapower's own power flows."""

import copy
import json
import re

import pytest

import pp_switching as pps
from pp_switching.cli import demo, main

pp = pytest.importorskip("pandapower")


def test_the_demo_shows_splits_that_hold_after_outages_and_in_ac(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (mine := tmp_path / "demo-report.html").write_text("mine")
    assert main(["demo", "--json", "answer.json"]) == 0
    printed, answer = capsys.readouterr(), json.loads((tmp_path / "answer.json").read_text())
    text = " ".join(printed.out.split())
    assert printed.err == ""
    assert mine.read_text() == "mine"
    assert text.endswith("is demo-report-2.html.")
    assert "plotly" in (tmp_path / "demo-report-2.html").read_text("utf-8")
    assert answer["splits"]
    assert "After outages: secure" in text
    assert "In AC: passed" in text

    steps = re.findall(r"^\d +(?:split|open) .* ([\d,.]+) +[\d,.]+$", printed.out, re.MULTILINE)
    worth = [float(figure.replace(",", "")) for figure in steps]
    assert len(worth) == len(answer["actions"]) <= 3
    assert min(worth) > 0
    assert sum(worth) == pytest.approx(answer["base_cost"] - answer["cost"], abs=0.02)

    net = demo.network()
    result = pps.evaluate(
        net,
        [(branch["table"], branch["label"]) for branch in answer["opened"]],
        splits=[{"bus": own["bus"], "moved": list(map(tuple, own["moved"]))} for own in answer["splits"]],
        contingencies="n-1-meshed",
    )
    assert result.cost == pytest.approx(answer["cost"])
    pps.apply(net, result)
    pp.runpp(in_ac := copy.deepcopy(net), numba=False)
    assert f"The highest loading is {in_ac.res_line['loading_percent'].max():.0f} %" in text
    assert in_ac.res_bus["vm_pu"].between(0.94, 1.06).all()
    for line in net.line.index[net.line["in_service"]][::6]:
        net.line.loc[line, "in_service"] = False
        pp.rundcpp(net, numba=False)
        assert net.res_bus["va_degree"].isna().any() or net.res_line["loading_percent"].max() < 100.001
        net.line.loc[line, "in_service"] = True
