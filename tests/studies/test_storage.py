import csv
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from study_networks import HOSTS, costs, network

import pp_switching as pps
from pp_switching import studies
from pp_switching.runtime.atomic import write_csv
from pp_switching.studies import Study, entry


def assert_same_tables(one, other):
    assert one.tables == other.tables
    for name in one.tables:
        pd.testing.assert_frame_equal(one.table(name), other.table(name), check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_a_saved_study_has_the_same_tables_and_its_results_can_be_applied(host, tmp_path):
    net = network(host, lines={"ab": 200.0, "bc": 200.0, "ac": 60.0, "ab2": 200.0, "bc2": 200.0})
    study = studies.ftrs(net, budgets=[1, 5], exact=True, contingencies="n-1-meshed")
    study.save(tmp_path / "study.nc")
    loaded = Study.load(tmp_path / "study.nc")
    assert len(study.table("binding_outages"))
    assert_same_tables(study, loaded)
    xr.testing.assert_equal(loaded.result("J=1").data, study.result("J=1").data)
    assert pps.check_security(net, loaded.result("J=1")).secure
    pps.apply(net, loaded.result("J=1"))
    assert (net.lines["active"] if host == "pypsa" else net.line["in_service"]).sum() == 4
    with pytest.raises(pps.InputError, match="exists already"):
        study.save(tmp_path / "study.nc")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::FutureWarning:pp_switching")
def test_investment_periods_survive_saving(tmp_path):
    net = network("pypsa")
    net.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], pd.date_range("2030", periods=2, freq="h")]))
    net.investment_periods = [2030, 2040]
    study = studies.sweep(net, [1], multi_investment_periods=True)
    study.save(tmp_path / "study.nc")
    loaded = Study.load(tmp_path / "study.nc")
    assert loaded.result("J=1").data.indexes["snapshot"].equals(net.snapshots)
    assert_same_tables(study, loaded)


def test_format_1_opens():
    study = Study.load(Path(__file__).parents[1] / "stored" / "study_v1.nc")
    assert costs(study) == pytest.approx({"J=0": 3900, "J=1": 1500})
    assert study.result("J=1").opened == [("Line", "ac")]
    assert study.table("ftr")["rent"].tolist() == pytest.approx([3600, 0])


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    stored, file = Path(__file__).parents[1] / "stored" / "study_v1.nc", tmp_path / "file.nc"
    for write, message in (
        (lambda: xr.Dataset({"a": 1}).to_netcdf(file), "not a study"),
        (lambda: xr.load_dataset(stored).assign_attrs(format_version=3).to_netcdf(file), "Upgrade"),
        (lambda: file.write_bytes(stored.read_bytes()[:2000]), "damaged"),
    ):
        write()
        with pytest.raises(pps.InputError, match=message):
            Study.load(file)


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
def test_an_interrupted_study_keeps_its_finished_cases_and_resumes(host, tmp_path, monkeypatch):
    net, path, solved = network(host), tmp_path / "study.nc", []

    def pressing_ctrl_c_once(net, **options):
        result = pps.run_ots(net, **options)
        solved.append(options["max_open"])
        result.stats["interrupted"] = solved == [0, 1, 2]
        return result

    monkeypatch.setattr(entry, "run_ots", pressing_ctrl_c_once)
    with pytest.warns(pps.SwitchingWarning, match="interrupted after 2 of its 4"):
        partial = studies.sweep(net, range(4), checkpoint=path)
    assert (partial.complete, partial.cases, Study.load(path).cases) == (
        False,
        ["J=0", "J=1"],
        ["J=0", "J=1"],
    )
    pps.evaluate(net)  # result tables on the network are no change to its input
    whole = studies.sweep(net, range(4), checkpoint=path)
    assert solved == [0, 1, 2, 2, 3]
    assert whole.complete
    assert list(costs(Study.load(path)).values()) == pytest.approx([3900, 1500, 1500, 1500])
    with pytest.raises(pps.InputError, match="another network"):
        studies.sweep(network(host, load=151.0), range(4), checkpoint=path)
    with pytest.raises(pps.InputError, match="other options"):
        studies.sweep(net, range(4), checkpoint=path, angle_limit=0.5)


@pytest.mark.slow
def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = {"ac": "=1+1", "ab": "3-4", "bc": "89-91", "dear": "Zürich, Süd"}
    studies.sweep(network("pypsa", names=names), [1]).to_csv(tmp_path)
    with (tmp_path / "gains.csv").open(encoding="utf-8-sig") as file:
        rows = {row["name"]: row for row in csv.DictReader(file)}
    assert {"'=1+1", "'3-4", "89-91", "Zürich, Süd"} <= set(rows)
    assert float(rows["'=1+1"]["gain"]) == pytest.approx(-2400)


def test_a_heading_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(pd.DataFrame({"=1+1": [2]}), tmp_path / "wide.csv", overwrite=False)
    assert (tmp_path / "wide.csv").read_text(encoding="utf-8-sig").split() == ['"\'=1+1"', "2"]


def test_text_stays_text_under_a_heading_that_is_a_number(tmp_path):
    write_csv(pd.DataFrame({7: ["=1+1"]}), tmp_path / "wide.csv", overwrite=False)
    assert (tmp_path / "wide.csv").read_text(encoding="utf-8-sig").split() == ["7", '"\'=1+1"']
