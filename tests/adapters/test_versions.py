"""A host is refused by name unless its version is one that pyproject.toml admits."""

import tomllib
from pathlib import Path

import pytest
from study_networks import network

import pp_switching as pps
from pp_switching.adapters import VERSIONS

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("host", VERSIONS)
def test_the_bounds_are_those_of_the_extras_and_ci_tests_the_oldest(host):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert host + VERSIONS[host] in extras[host]
    oldest = VERSIONS[host].removeprefix(">=").partition(",")[0]
    assert f'"{host}=={oldest}"' in (ROOT / ".ci" / "run").read_text("utf-8")


@pytest.mark.parametrize(
    ("host", "version", "name"),
    [("pypsa", "1.0.7", "n.nc"), ("pandapower", "2.14.11", "n.json"), ("pandapower", "4.0.0", "n.json")],
)
def test_another_version_is_refused_by_name(host, version, name, tmp_path, monkeypatch):
    pps.write_network(net := network(host), tmp_path / name)
    monkeypatch.setattr(f"{host}.__version__", version)
    message = rf"{host} {version} is installed.*pp_switching\[{host}\]"
    with pytest.raises(pps.InputError, match=message):
        pps.run_ots(net)
    with pytest.raises(pps.InputError, match=message):
        pps.read_network(tmp_path / name)
