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
    assert_is_the_network(pps.read_network(folder))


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
    ],
    ids=range(5),
)
def test_what_pypsa_would_misread_is_refused(network, name, content, message, tmp_path):
    pps.write_network(network, folder := tmp_path / "folder")
    (folder / name).write_text(content)
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(folder)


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
