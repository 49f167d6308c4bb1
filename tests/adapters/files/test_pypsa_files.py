"""PyPSA's netCDF files and CSV folders, in and out."""

import re

import pandas as pd
import pytest
import xarray as xr

import pp_switching as pps

pypsa = pytest.importorskip("pypsa")


@pytest.fixture(scope="module")
def network():
    """Line a is rated 40.5 MW and takes two thirds of the transfer. With it open, cheap serves all."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.add("Bus", ["Süd", "1.5", "Ost"], v_nom=110.0)
    n.add(
        "Line",
        ["a", "b", "c"],
        bus0=["Süd", "Süd", "1.5"],
        bus1=["Ost", "1.5", "Ost"],
        x=9.5,
        s_nom=[40.5, 150, 150],
    )
    n.add("Generator", ["cheap", "dear"], bus=["Süd", "Ost"], p_nom=200.0, marginal_cost=[10.5, 50.0])
    n.add("Load", "Town", bus="Ost", p_set=pd.Series([100.5, 80.0], n.snapshots))
    pps.run_ots(n)
    return n


def assert_is_the_network(loaded):
    assert loaded.meta["switching"]["cost"] == pytest.approx(180.5 * 10.5)
    assert loaded.lines_t.status["a"].tolist() == [0, 0]
    assert pps.evaluate(loaded, []).cost == pytest.approx(121.5 * 10.5 + 59 * 50)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["NET.NC", "folder"])
def test_a_round_trip(network, name, tmp_path):
    pps.write_network(network, tmp_path / name)
    pps.write_network(network, tmp_path / name, overwrite=True)
    assert [file.name for file in tmp_path.iterdir()] == [name]
    assert_is_the_network(pps.read_network(tmp_path / name))


def german(text):
    """Semicolons and decimal commas; the bus named 1.5 keeps its name."""
    return (
        re.sub(r"(?<=\d)\.(?=\d)", ",", text.replace(",", ";"))
        .replace("1,5;", "1.5;")
        .replace(";1,5", ";1.5")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edit", "encoding"),
    [
        (german, "utf-8-sig"),
        (lambda text: text.replace(",", "\t").replace("\n", "\t\t\r\n"), "utf-16"),
        (
            lambda text: (
                "My grid\n\n" + text.replace("s_nom", "S Nom").replace("Town", "TOWN").replace("\n", "\n,,\n")
            ),
            "utf-8",
        ),
    ],
)
def test_a_folder_saved_from_a_spreadsheet(network, edit, encoding, tmp_path):
    pps.write_network(network, folder := tmp_path / "folder")
    for name in ("lines.csv", "generators.csv", "loads-p_set.csv"):
        text = edit((folder / name).read_text(encoding="utf-8"))
        (folder / name).unlink()
        (folder / name.upper()).write_bytes(text.encode(encoding))
    if encoding == "utf-16":
        with pytest.raises(pps.InputError, match=r'CSV is not a text file in UTF-8: line 1 .*"utf-16"'):
            pps.read_network(folder)
        for file in folder.glob("*.csv"):
            file.write_bytes(file.read_text(encoding="utf-8").encode(encoding))
    assert_is_the_network(pps.read_network(folder, encoding=encoding if encoding == "utf-16" else None))


@pytest.mark.parametrize("name", ["ac-dc-meshed.nc"])
def test_a_folder_is_read_as_pypsa_reads_it(name, shared_data, tmp_path):
    pps.write_network(pps.read_network(shared_data / name), folder := tmp_path / "folder")
    with pypsa.option_context("general.allow_network_requests", False):
        assert pps.read_network(folder).equals(pypsa.Network(folder), log_mode="strict")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("loads-p_set.csv", ",City\n0,1\n1,2\n", "'City' is no name in loads.csv"),
        ("loads-p_set.csv", ",Town\n0,1\n", "1 rows for 2 snapshots"),
        ("loads-p_set.csv", ",Town\n0,1\n1,2 MW\n", "line 3: '2 MW' under 'Town' is not a number"),
        ("lines.csv", "name,active\na,FALSCH\n", "line 2: write active as True or False"),
        ("snapshots.csv", ",snapshot\n0,01/02/2030\n1,02/02/2030\n", "line 2: 01/02/2030 is ambiguous"),
        ("snapshots.csv", ",snapshot\n0,7\n1,7\n", "line 3: the snapshot '7' is also on line 2"),
        ("loads-p_set.csv", ",Town\n1,80\n0,100.5\n", "line 2: the row 1 stands where snapshots.csv has 0"),
        ("loads-p_set.csv", "Town\n100.5\n80\n", "first column must label the snapshots"),
        ("loads-p_set.csv", ",Town,Town\n0,1,2\n1,1,2\n", "'Town' heads two columns"),
        ("lines.csv", "name,s_nom,s_nom\na,1,2\n", "'s_nom' heads two columns"),
        ("generators.csv", "bus,p_nom\nOst,1\n", "names from the first column, which is 'bus'"),
        ("buses.csv", "name,v_nom\nOst,1\n,1\n", "line 3: the name is empty"),
        ("buses.csv", "name,v_nom\nOst,1\nOst,1\n", "line 3: the name 'Ost' is also on line 2"),
        ("generators.csv", "name,bus,redispatch_up_cost\ng,Ost,5 EUR\n", "'5 EUR' under 'redispatch_up"),
        ("generators-marginal_cost-pw.csv", "name;dear;dear\n0;1;2\n", "piecewise curves.*commas"),
        ("network.csv", "name,pypsa_version\n", "network.csv has 0 rows under its headings"),
    ],
    ids=range(16),
)
def test_what_pypsa_would_misread_is_refused(network, name, content, message, tmp_path):
    pps.write_network(network, folder := tmp_path / "folder")
    (folder / name).write_text(content)
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(folder)


def read_folder(folder, **tables):
    """One bus and one load, unless `tables` says otherwise. A double underscore stands for the hyphen."""
    for name, text in ({"buses": "name\nOst\n", "loads": "name,bus\nTown,Ost\n"} | tables).items():
        (folder / f"{name.replace('__', '-')}.csv").write_text(text)
    return pps.read_network(folder)


def read_with_snapshots(folder, headings, first, second):
    snapshots = f",{headings},objective,stores,generators\n0,{first},2,1,1\n1,{second},3,1,1\n"
    loaded = read_folder(folder, snapshots=snapshots, loads__p_set=",Town\n0,5\n1,7\n")
    assert loaded.snapshot_weightings.objective.tolist() == [2, 3]
    assert loaded.loads_t.p_set["Town"].to_dict() == dict(zip(loaded.snapshots, [5, 7], strict=True))
    return loaded.snapshots.tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pp_switching.errors.SwitchingWarning")
@pytest.mark.parametrize("labels", [[0, 1], [5, 2], [0.25, 0.5], [2030, 2040], [0, 47484]], ids=str)
def test_numbered_snapshots_stay_numbers(labels, tmp_path):
    assert read_with_snapshots(tmp_path, "snapshot", *labels) == labels


def test_numbered_time_steps_in_periods_stay_numbers(tmp_path):
    assert read_with_snapshots(tmp_path, "period,timestep", "2030,4", "2040,4") == [(2030, 4), (2040, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[47484, 47485], [47484.25, 47484.5]], ids=str)
def test_serial_numbers_in_place_of_dates(labels, tmp_path):
    with pytest.warns(pps.SwitchingWarning, match=r"line 2: 47484.* serial number for 2030-01-01"):
        assert read_with_snapshots(tmp_path, "snapshot", *labels) == labels


def test_a_missing_weighting_is_one(tmp_path):
    with pytest.warns(pps.SwitchingWarning, match="no weighting stores or generators"):
        weightings = read_folder(tmp_path, snapshots=",snapshot,objective\n0,now,3\n").snapshot_weightings
    assert weightings.loc["now"].to_dict() == {"objective": 3, "stores": 1, "generators": 1}


def test_a_row_of_group_names_is_no_header(tmp_path):
    buses = read_folder(tmp_path, buses="Site,Rating\nname,v_nom\nOst,110\n").buses
    assert buses.v_nom.to_dict() == {"Ost": 110}


@pytest.mark.parametrize("gap", ["", "#N/A"])
def test_a_gap_that_gets_a_default_is_named(gap, tmp_path):
    with pytest.warns(pps.SwitchingWarning, match="line 3: p_nom has no value, .* default of 0"):
        loaded = read_folder(tmp_path, generators=f"name,bus,p_nom,ramp_limit_up\na,Ost,5,\nb,Ost,{gap},1\n")
    assert loaded.generators.p_nom.tolist() == [5, 0]


def test_a_name_with_leading_zeros_keeps_its_series(tmp_path):
    loaded = read_folder(tmp_path, loads="name,bus\n007,Ost\n", loads__p_set=",007\n0,5\n")
    assert loaded.get_switchable_as_dense("Load", "p_set").to_dict("list") == {"007": [5]}


def test_the_series_of_a_further_port_with_semicolons(tmp_path):
    links = "name,bus0,bus1,bus2\nchp,Ost,Ost,Ost\n"
    loaded = read_folder(tmp_path, links=links, links__efficiency2=";chp\n0;0,4\n")
    assert loaded.links_t.efficiency2["chp"].tolist() == [0.4]


def test_scenarios_cannot_go_to_a_folder(shared_data, tmp_path):
    with pytest.raises(pps.InputError, match=r"scenarios.*nc"):
        pps.write_network(pps.read_network(shared_data / "stochastic-network.nc"), tmp_path / "folder")


def test_a_folder_with_other_files_is_not_replaced(network, tmp_path):
    (tmp_path / "prices.csv").write_text("mine")
    with pytest.raises(pps.InputError, match="not overwritten"):
        pps.write_network(network, tmp_path, overwrite=True)
    assert (tmp_path / "prices.csv").read_text() == "mine"


def test_foreign_and_truncated_netcdf(network, tmp_path):
    xr.Dataset({"wind": ("hour", [1.0])}).to_netcdf(tmp_path / "weather.nc")
    pps.write_network(network, cut := tmp_path / "cut.nc")
    cut.write_bytes(cut.read_bytes()[:3000])
    for path in (tmp_path / "weather.nc", cut):
        with pytest.raises(pps.InputError, match=r"not a (PyPSA )?network"):
            pps.read_network(path)


@pytest.mark.filterwarnings("error::pp_switching.errors.SwitchingWarning")
def test_added_columns_are_tidied_like_the_standard_ones(tmp_path):
    loaded = read_folder(
        tmp_path,
        links="Name;Bus0;Bus1;Bus2;Efficiency2\nchp;Ost;Ost;Ost;0,5\n",
        lines="Switchable,bus0,bus1,name\nFALSE,Ost,Ost,a\n1,Ost,Ost,b\n",
        stores="name,bus,redispatch_down_cost\ns,Ost,05\n",
        generators="name;bus;Redispatch Up Cost;age;code\na;Ost;1.250,5;2,5;007\nb;Ost;;3;1\n",
    )
    assert loaded.links.loc["chp", ["bus2", "efficiency2"]].tolist() == ["Ost", 0.5]
    assert loaded.lines.switchable.to_dict() == {"a": False, "b": True}
    assert loaded.stores.redispatch_down_cost.tolist() == [5]
    added = loaded.generators[["redispatch_up_cost", "age", "code"]].fillna(-1)
    assert added.to_numpy().tolist() == [[1250.5, 2.5, "007"], [-1, 3, "1"]]


def test_what_looks_meant_but_is_not_used_is_named(tmp_path):
    files = ["loads_t.p_set.csv", "load-p_set.csv", "loads-pset2.csv", "generators.xlsx", "Lines (1).csv"]
    for name in [*files, "prices.csv", "README.txt"]:
        (tmp_path / name).write_text(",Town\n0,5\n")
    with pytest.warns(pps.SwitchingWarning) as caught:
        loaded = read_folder(
            tmp_path,
            generators="name,bus,marginal_costs,switchable,owner\ng,Ost,5,True,me\n",
            loads__q_set=",Remarks,Town\n0,checked,7\n",
        )
    messages = [str(warning.message) for warning in caught if warning.category is pps.SwitchingWarning]
    named = [*files, "'marginal_costs'", "'switchable'", "'Remarks'"]
    assert [sum(name in message for message in messages) for name in named] == [1] * len(messages)
    assert loaded.loads_t.q_set.to_dict("list") == {"Town": [7]}
