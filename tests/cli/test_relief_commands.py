"""The flags for objectives, contingencies and few actions, and `remedies`, on the triangle."""

import json
from pathlib import Path

import pandas as pd
import pytest
from study_networks import ANY_HOST, HOSTS, dear_generator, line, network, scheduled

import pp_switching as pps
from pp_switching.cli import main
from pp_switching.cli.arguments import build_parser, options_of

DOUBLE = {"ab": 200.0, "ab2": 200.0, "bc": 200.0, "ac": 95.0}
TRIANGLE_M = """function mpc = triangle
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 0 0 0 0 1 1 0 110 1 1.1 0.9;
    3 2 150 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 100 1 300 0; 3 0 0 99 -99 1 100 1 200 0];
mpc.branch = [1 2 0 0.1 0 200 0 0 0 0 1 -360 360; 2 3 0 0.1 0 200 0 0 0 0 1 -360 360;
    1 3 0 0.1 0 60 0 0 0 0 1 -360 360];
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(host=ANY_HOST, net=None, **changes):
    path = "grid.nc" if host == "pypsa" else "grid.json"
    pps.write_network(scheduled(network(host, **changes)) if net is None else net, path)
    return path


def flag(*elements):
    return "+".join(f"{table}:{label}" for table, label in elements)


def answer(capsys, *arguments):
    """The printed text on one line, and the JSON."""
    assert main([*arguments, "--json", "answer.json", "--overwrite"]) == 0
    with open("answer.json", encoding="utf-8") as file:
        return " ".join(capsys.readouterr().out.split()), json.load(file)


def test_overload_needs_no_costs_and_is_given_in_megawatts(capsys, tmp_path):
    pytest.importorskip("pandapower")
    (tmp_path / "case.m").write_text(TRIANGLE_M)
    text, found = answer(capsys, "solve", "case.m", "--objective", "overload", "--check-ac")
    assert "The overload falls from 40.00 to 0.00 MW, by 40.00 MW" in text
    assert "1-3 (row 3) before 100.0 of 60.0 MW, permanent 166.7 % 40.00 (cleared) after open 0.00" in text
    assert not any(money in text for money in ("Settlement", "per hour", "before losses"))
    assert (found["objective"], found["settlement"], found["check_ac"]["net_savings"]) == (
        "overload",
        None,
        None,
    )
    assert [found["base_overload"], found["overloads"][0]["before"]] == pytest.approx([40, 40])
    assert [(row["at_most"], row["actions"]) for row in found["frontier"]] == [(0, []), (1, [["line", 2]])]
    assert [(row["from_bus"], row["to_bus"]) for row in found["actions"]] == [("1", "3")]


@pytest.mark.slow
def test_a_matpower_file_has_no_redispatch_prices_so_the_volume_counts(capsys, tmp_path):
    pytest.importorskip("pandapower")
    (tmp_path / "case.m").write_text(f"{TRIANGLE_M}mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 50 0];\n")
    text, found = answer(capsys, "solve", "case.m", "--objective", "redispatch")
    assert "The cost of redispatch falls from 120.00 to 0.00" in text
    assert "Before switching, units move 60.00 MW up and 60.00 down. After it, no unit moves." in text
    assert found["redispatch"] == []
    assert {row["unit"]: row["up"] - row["down"] for row in found["base_redispatch"]} == pytest.approx(
        {"ext_grid 0": -60, "gen 0": 60}
    )
    net = pps.read_network("case.m")
    net.poly_cost[["redispatch_up_eur_per_mw", "redispatch_down_eur_per_mw"]] = 0.0
    with pytest.warns(pps.SwitchingWarning, match="Every redispatch price is 0"):
        pps.evaluate(net, objective="redispatch")


@pytest.mark.parametrize("host", HOSTS)
def test_priced_limits_with_elements_lost_together(host, capsys):
    lost = [line(host, "ab"), dear_generator(host)]
    flags = ["--overload-cost", "30", "--contingencies", flag(*lost), "--max-open", "0"]
    text, found = answer(capsys, "solve", saved(host), *flags)
    assert [found["cost"], found["settlement"]["overload_penalty"]] == pytest.approx([1500 + 2700, 2700])
    assert found["overloads"][0]["contingency"] == [list(element) for element in lost]
    assert "after ab with dear 150.0 of 60.0 MW, permanent 250.0 % 90.00" in text
    assert "Penalty for overload, not paid 2,700.00" in text
    assert "survives" not in text


@pytest.mark.slow
def test_flags_that_hold_actions_back(capsys):
    file = saved(net=network(ANY_HOST))
    assert answer(capsys, "solve", file, "--no-new-bridges")[1]["opened"] == []
    text, found = answer(capsys, "solve", file, "--keep-savings", "0")
    assert [found["cost"], found["frontier"][1]["cost"]] == pytest.approx([3900, 1500])
    assert "keep 0 % of the best savings found, which are 61.54 % with 1 action." in text


@pytest.mark.parametrize(
    ("text", "parsed"),
    [
        ("bus:7", ("bus", 7)),
        ("line:1+gen:0", [("line", 1), ("gen", 0)]),
        ("Line:a+b", ("Line", "a+b")),
        ("Line:a+b+Bus:c", [("Line", "a+b"), ("Bus", "c")]),
    ],
)
def test_how_contingencies_are_written(text, parsed):
    arguments = build_parser().parse_args(["remedies", "f", "--contingencies", text])
    net = network("pandapower" if text.islower() else "pypsa")
    assert options_of(arguments, net)["contingencies"] == [parsed]


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_remedies(host, capsys):
    """Without one a-b, a-c carries 100 MW and can be opened. Without b-c it carries 150, and must stay."""
    file = saved(host, lines=DOUBLE, names={"ac": "a\x1b[2Jc"})
    text, found = answer(capsys, "remedies", file, "--top", "1")
    rows = {tuple(row["outage"]): row for row in found["remedies"]}
    assert {outage: (row["overload"], row["overload_after"]) for outage, row in rows.items()} == {
        line(host, name, DOUBLE): pytest.approx(figures)
        for name, figures in {"bc": (55, 55), "ab": (5, 0), "ab2": (5, 0)}.items()
    }
    assert rows[line(host, "bc", DOUBLE)]["action"] is None
    assert "3 outages overload the grid. A remedy helps after 2, and clears 2." in text
    assert "between a and c" in text
    assert "\x1b" not in text
    text, found = answer(capsys, "remedies", file, "--emergency-rating", "2")
    assert (found["remedies"], "No outage overloads a branch" in text) == ([], True)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_remedies_with_redispatch_as_files(host, capsys):
    """Without a-b, a-c carries all 150 MW, and 0.9 of its rating is 54."""
    Path("lost.csv").write_text("outage\n<i>\n")
    flags = "--contingencies lost.csv --rating-factor 0.9 --redispatch --actions a.json --report a.html"
    _, found = answer(capsys, "remedies", saved(host, names={"ab": "<i>"}), *flags.split())
    (row,), rows = found["remedies"], json.loads(Path("a.json").read_text())["actions"]
    moved = dict(zip(row["name"], (unit["p_mw"] for unit in row["action"]), strict=True))
    for powers in (moved, {one["name"]: one["after"] for one in rows}):
        assert powers == pytest.approx({"cheap": 54, "dear": 96})
    assert [(one["number"], one["cleared"]) for one in rows] == [(1, True), (2, True)]
    page = Path("a.html").read_text(encoding="utf-8")
    assert "Remedy 1 clears" in page and "<i>" not in page and ("&lt;i&gt;" in page or host != "pypsa")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("remedies --top 0", "top must be"),
        ("remedies --contingencies gen:9", "('gen', 9)"),
        ("remedies --contingencies n-1 gen:0", "both n-1 and"),
        ("remedies --json grid.json --overwrite", "own input"),
        ("remedies --contingencies lost.csv --actions lost.csv --overwrite", "own input"),
        ("solve --objective overload --overload-cost 5", "overload_cost has no meaning"),
        ("solve --keep-savings 95", "such as 0.95"),
        (
            "study --objective overload --out out --ftr rights.csv",
            'ftrs does not work with objective="overload"',
        ),
    ],
)
def test_a_mistake_exits_with_2(flags, message, capsys):
    command, *rest = flags.split()
    Path("lost.csv").write_text("ab\n")
    assert main([command, saved("pandapower"), *rest]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_grid_without_ratings_is_not_called_secure(capsys):
    net = network("pandapower")
    net.line["max_loading_percent"] = float("nan")
    file = saved("pandapower", net)
    assert main(["remedies", file]) == main(["solve", file, "--objective", "overload"]) == 2
    assert capsys.readouterr().err.count("No branch of the network has a rating") == 2


@pytest.mark.slow
def test_a_study_and_a_series_of_overload(capsys, tmp_path):
    (tmp_path / "loads.csv").write_text("hour,town\n0,120\n1,150\n")
    common = [saved("pandapower"), "--objective", "overload", "--max-open", "1", "--workers", "1"]
    assert main(["study", *common, "--out", "study"]) == 0
    assert pd.read_csv("study/cases.csv")["overload"].tolist() == pytest.approx([40, 0])
    assert not (tmp_path / "study" / "settlement.csv").exists()
    assert main(["series", *common, "--profile", "load.p_mw=loads.csv", "--out", "series"]) == 0
    assert pd.read_csv("series/snapshots.csv")["base_overload"].tolist() == pytest.approx([20, 40])
    printed = capsys.readouterr()
    assert "What it relieves: 60.00 MWh" in printed.out
    assert "FTR" not in printed.err
