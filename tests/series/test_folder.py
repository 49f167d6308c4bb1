"""Storing a run, resuming it, and refusing to mix two."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from series.five_bus import OPTIONS, assert_same, five_bus

import pp_switching as pps
from pp_switching.migrations import SETTINGS
from pp_switching.series import load_series
from pp_switching.series.fingerprint import fingerprint
from pp_switching.series.folder import Folder

TESTS = Path(__file__).parents[1]
SCRIPT = """
import sys
sys.path.insert(0, sys.argv[1])
from series.five_bus import OPTIONS, five_bus
import pp_switching as pps

print("started", flush=True)
net, loads = five_bus(40)
pps.run_series(net, {"load.p_mw": loads}, folder=sys.argv[2], chunk=2, executor=2, **OPTIONS)
"""


def run(net, loads, folder, **options):
    return pps.run_series(net, {"load.p_mw": loads}, folder=folder, **{**OPTIONS, "executor": 1, **options})


def stamps(folder):
    return {file.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in folder.glob("chunk-*")}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series") / "run"
    return folder, run(*five_bus(3), folder)


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored[0], tmp_path / "run")


def test_a_folder_loads_as_the_run_returned_it(stored):
    assert_same(load_series(stored[0]), stored[1])


@pytest.mark.slow
def test_a_killed_run_loses_no_finished_hour(tmp_path):
    psutil = pytest.importorskip("psutil")
    net, loads = five_bus(40)
    script, folder = tmp_path / "plain_script.py", tmp_path / "run"
    script.write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, script, TESTS, folder], stdout=subprocess.PIPE, text=True
    ) as process:
        while len(stamps(folder)) < 2 and process.poll() is None:
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children()
        process.kill()
        # The pipe closes only once the workers have ended too.
        assert process.communicate(timeout=120)[0] == "started\n"
    assert len(workers) >= 2
    before, partial = stamps(folder), load_series(folder)
    assert not partial.complete
    assert partial.table["cost"].count() == 2 * len(before) >= 4

    resumed = run(net, loads, folder, chunk=2)
    assert resumed.complete
    assert before.items() <= stamps(folder).items()
    assert_same(resumed, run(net, loads, None, chunk=2))


@pytest.mark.slow
def test_other_input_is_refused_and_nothing_is_lost(folder):
    net, loads = five_bus(3)
    before = stamps(folder)
    with pytest.raises(pps.InputError, match=r"differs in: profile load\.p_mw\. "):
        run(net, loads + 1e-6, folder)
    with pytest.raises(pps.InputError, match=r"differs in: max_open\. "):
        run(net, loads, folder, max_open=2)
    with pytest.raises(pps.InputError, match=r"differs in: chunk\. "):
        run(net, loads, folder, chunk=3)
    pps.run_ots(net, max_open=0)
    run(net, loads, folder, threads=1, progress=False, seed=0)
    net.line.loc[0, "max_i_ka"] *= 2
    with pytest.raises(pps.InputError, match=r"differs in: net\.line\. "):
        run(net, loads, folder)
    assert stamps(folder) == before


def test_functions_differ_by_what_they_refer_to():
    def capped(limit):
        return lambda n, snapshots: n.model.add_constraints(n.model["Generator-p"] <= limit["MW"])

    first, same, other = (fingerprint(capped({"MW": np.array([cap])})) for cap in (1.0, 1.0, 2.0))
    assert first == same != other


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["series", "study"])
def test_a_function_with_unseen_inputs_resumes_only_on_request(kind, tmp_path):
    net = pytest.importorskip("pypsa").Network()
    net.add("Carrier", "AC")
    net.add("Bus", ["a", "b"])
    net.add("Line", "ab", bus0="a", bus1="b", x=0.1, r=0.01, s_nom=200.0)
    net.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=300.0, marginal_cost=[10.0, 50.0])
    net.add("Load", "town", bus="b", p_set=150.0)
    setting = tmp_path / "cap.txt"

    def cap(n, _):
        n.model.add_constraints(n.model["Generator-p"].sel(name="cheap") <= float(setting.read_text()))

    def cost(**more):
        more = {"extra_functionality": cap, "executor": 1, **more}
        if kind == "series":
            return pps.run_series(net, folder=tmp_path / "run", max_open=0, **more).cost
        return pps.studies.sweep(net, [0], checkpoint=tmp_path / "study.nc", **more).result("J=0").cost

    setting.write_text("50")
    assert cost() == pytest.approx(50 * 10 + 100 * 50)
    setting.unlink()  # solving again would now fail
    with pytest.raises(pps.InputError, match="trust_function=True"):
        cost()
    assert cost(trust_function=True) == pytest.approx(50 * 10 + 100 * 50)
    with pytest.raises(pps.InputError, match=r"differs in: extra_functionality|other options"):
        cost(trust_function=True, extra_functionality=lambda n, _: None)


@pytest.mark.slow
def test_other_power_flow_settings_are_refused(folder, tmp_path):
    net, loads = five_bus(3)
    pps.studies.sweep(net, [0], checkpoint=tmp_path / "study.nc")
    net.user_pf_options = {"enforce_q_lims": True}
    with pytest.raises(pps.InputError, match="differs in: the settings of the network"):
        run(net, loads, folder)
    with pytest.raises(pps.InputError, match="another network"):
        pps.studies.sweep(net, [0], checkpoint=tmp_path / "study.nc")


@pytest.mark.slow
def test_a_folder_without_the_digest_of_settings_resumes(tmp_path, monkeypatch):
    """As release 0.1 wrote it."""
    prepare = Folder.prepare

    def without_settings(*arguments):
        del arguments[-2][SETTINGS]
        return prepare(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "prepare", without_settings)
        whole = run(*five_bus(2), tmp_path)
    (tmp_path / "chunk-000001.npz").unlink()
    before = stamps(tmp_path)
    assert_same(run(*five_bus(2), tmp_path), whole)
    assert before.items() < stamps(tmp_path).items()
    assert_same(load_series(tmp_path), whole)


@pytest.mark.slow
def test_a_damaged_chunk_is_solved_again(stored, folder):
    chunk = folder / "chunk-000001.npz"
    chunk.write_bytes(chunk.read_bytes()[:300])
    with pytest.raises(pps.InputError, match="chunk-000001"):
        load_series(folder)
    with pytest.warns(pps.SwitchingWarning, match="damaged"):
        assert_same(run(*five_bus(3), folder), stored[1])


@pytest.mark.slow
def test_a_folder_of_something_else_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(pps.InputError, match="new or empty"):
        run(*five_bus(1), tmp_path)
    with pytest.raises(pps.InputError, match=r"no series\.json"):
        load_series(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.slow
def test_a_folder_with_no_results_takes_corrected_input(tmp_path):
    with pytest.raises(pps.InputError, match="99"):
        run(*five_bus(1), tmp_path, switchable=[("line", 99)])
    assert load_series(tmp_path).table["status"].tolist() == ["not run"]
    assert "1 not run" in repr(load_series(tmp_path))
    assert run(*five_bus(1), tmp_path).complete


def test_a_newer_format_is_refused(folder):
    manifest = folder / "series.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 3}))
    with pytest.raises(pps.InputError, match="Upgrade"):
        load_series(folder)


def test_format_1_still_opens():
    """The five-bus case as it is shipped, then with ten times its load."""
    series = load_series(TESTS / "stored" / "series-v1")
    assert series.table["status"].tolist() == ["optimal", "infeasible"]
    assert [series.base_cost, series.cost] == pytest.approx([17479.897, 14920.067])
    assert series.opened("2030-01-01 00:00") == [("line", 5)]
    assert series.frames["lmp"].iloc[0].tolist() == pytest.approx([15, 32.695507, 30, 22.587354, 15])
