import json
import subprocess
import sys

import pandas as pd
import pytest
from study_networks import ANY_HOST, HOSTS, costs, network

import pp_switching as pps
from pp_switching.cli import main
from pp_switching.studies import Study

SUFFIX = {"pandapower": ".json", "pypsa": ".nc"}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(host="pypsa", **changes):
    pps.write_network(network(host, **changes), path := f"grid{SUFFIX[host]}")
    return path


@pytest.mark.slow
def test_the_demo_as_a_module():
    pytest.importorskip("pandapower")
    command = [sys.executable, "-m", "pp_switching", "demo", "--max-open", "1", "--threads", "1"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    for expected in ("89-91", "2,075.71 to 1,946.90", "7,543.51", "7,294.13", "Proven optimal"):
        assert expected in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_solve_writes_the_network_a_report_and_json(host, capsys, tmp_path):
    out = f"solved{SUFFIX[host]}"
    checks = ["--check-ac", "--check-security", "--plan"]
    assert main(["solve", saved(host), "--out", out, "--report", "report.html", *checks, "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["cost"], answer["base_settlement"]["load_payment"]) == pytest.approx((1500, 7500))
    assert (
        [branch["name"] for branch in answer["opened"]] == [step["name"] for step in answer["plan"]] == ["ac"]
    )
    assert not answer["check_security"]["secure"]
    net = pps.read_network(out)
    prices = net.buses_t.marginal_price.iloc[0] if host == "pypsa" else net.res_bus["lam_p"]
    assert list(prices) == pytest.approx([10, 10, 10])
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(part in text for part in ("fails the N-1 check", "AC check", "Order of actions"))


def test_matpower_branches_are_named_by_row_and_bus_numbers(shared_data, capsys):
    pytest.importorskip("pandapower")
    assert main(["solve", str(shared_data / "case118Blumsack.m"), "--max-open", "1", "--threads", "1"]) == 0
    assert "89-91 (row 152)" in capsys.readouterr().out


@pytest.mark.slow
def test_flags_reach_the_solver(capsys, tmp_path):
    file = saved(lines={"ab": 200.0, "bc": 200.0, "ac": 60.0, "ab2": 200.0, "bc2": 200.0})
    assert main(["solve", file, "--switchable", "Line:ab", "--snapshots", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["opened"] == []
    assert (
        main(
            [
                "solve",
                file,
                "--contingencies",
                "n-1",
                "--emergency-rating",
                "1.2",
                "--ac-check",
                "--report",
                "r.html",
            ]
        )
        == 0
    )
    assert "survives each of 5 outages" in capsys.readouterr().out
    assert "Limits that bind after an outage" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.m"], "missing.m"),
        (["solve", "net.p"], "can run code"),
        (["solve", "grid.nc", "--max-open", "-1"], "max_open"),
        (["solve", "grid.nc", "--switchable", "Line:nowhere"], "nowhere"),
        (["solve", "grid.nc", "--snapshots", "0:5"], "within 0:1"),
        (["solve", "grid.nc", "--out", "grid.nc"], "exists already"),
        (["solve", "grid.nc", "--report", "grid.nc", "--overwrite"], "own input"),
        (["solve", "grid.nc", "--report", "a.txt", "--json", "a.txt"], "same path"),
        (["solve", "grid.nc", "--report", "no/such.html"], "does not exist"),
        (["study", "grid.nc", "--out", "grid.nc"], "own input"),
        (["study", "grid.nc", "--out", "out", "--ftr", "missing.csv"], "missing.csv"),
    ],
)
def test_a_mistake_exits_with_2_and_changes_nothing(arguments, message, capsys, tmp_path):
    content = (tmp_path / saved()).read_bytes()
    assert main(arguments) == 2
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["grid.nc"]
    assert (tmp_path / "grid.nc").read_bytes() == content


@pytest.mark.slow
def test_infeasibility_exits_with_3(capsys):
    file = saved(ANY_HOST, load=900.0)
    assert main(["solve", file]) == main(["study", file, "--max-open", "1", "--out", "out"]) == 3
    assert capsys.readouterr().err.count("infeasible:") == 2


@pytest.mark.slow
def test_study_writes_its_folder_and_goes_on_from_it(tmp_path, capsys):
    (tmp_path / "rights.csv").write_text("source,sink,mw\na,c,90\n")
    file, folder = saved(ANY_HOST), tmp_path / "out"
    assert main(["study", file, "--max-open", "0", "--out", "out", "--ftr", "rights.csv"]) == 0
    assert pd.read_csv(folder / "ftr.csv")["payout"].tolist() == pytest.approx([3600])
    first = Study.load(folder / "study.nc").table("effort")["seconds"][0]
    assert main(["study", file, "--max-open", "1", "--out", "out"]) == 0
    study = Study.load(folder / "study.nc")
    assert costs(study) == pytest.approx({"J=0": 3900, "J=1": 1500})
    assert study.table("effort")["seconds"][0] == first
    assert {path.name for path in folder.iterdir()} == {
        "study.nc",
        "report.html",
        *(f"{name}.csv" for name in study.tables),
    }
    assert main(["study", file, "--max-open", "1", "--out", "out", "--angle-limit", "0.5"]) == 2
    assert "other options" in capsys.readouterr().err


def test_study_keeps_files_that_are_not_its_own(tmp_path):
    (tmp_path / "cases.csv").write_text("mine")
    assert main(["study", saved(), "--out", "."]) == 2
    assert (tmp_path / "cases.csv").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "table", "flag", "encoding", "figure"),
    [
        (
            "series --workers 1 --profile load.p_mw=in.csv",
            "hour,town\nśroda,150",
            "--encoding",
            "cp1250",
            "2,400",
        ),
        ("study --max-open 0 --ftr in.csv", "source,sink,mw\na,Łódź,90", "--csv-encoding", "utf-16", "3,900"),
    ],
    ids=["profile", "portfolio"],
)
def test_the_flag_that_an_undecodable_table_asks_for_works(
    command, table, flag, encoding, figure, capsys, tmp_path
):
    (tmp_path / "in.csv").write_bytes(table.encode(encoding))
    name, *flags = command.split()
    arguments = [name, saved("pandapower", names={"c": "Łódź"}), *flags, "--out", "out"]
    assert main(arguments) == 2
    assert flag in capsys.readouterr().err
    assert main([*arguments, flag, encoding]) == 0
    assert figure in capsys.readouterr().out


@pytest.mark.slow
def test_series_with_profiles(tmp_path, capsys):
    (tmp_path / "loads.csv").write_text("hour,town\n0,50\n1,150\n2,900\n")
    arguments = [
        "series",
        saved("pandapower"),
        "--profile",
        "load.p_mw=loads.csv",
        "--workers",
        "1",
        "--out",
        "out",
    ]
    assert main(arguments) == 0
    assert "2,400.00 (54.55 %) over 2 snapshots" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out" / "snapshots.csv")["status"].tolist() == [
        "optimal",
        "optimal",
        "infeasible",
    ]
    assert "Snapshots with no solution" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
