"""What release 0.2 stored keeps its meaning, though ``"n-1"`` and some defaults have changed theirs."""

import pickle
import shutil
from pathlib import Path

import pytest
from released.samples import LISTED, OVERLOAD, PRICED, SERIES, net

import pp_switching as pps
from pp_switching import studies

pytest.importorskip("pandapower")
STORED = Path(__file__).parents[1] / "stored"
AS_THEN = OVERLOAD | {"contingencies": "n-1-meshed", "allow_new_overloads": True}


def results(suffix):
    return pickle.loads((STORED / f"results_{suffix}.pickle").read_bytes())


@pytest.mark.parametrize("suffix", ["0.2.0", "v2"])
def test_results_name_the_contingencies_that_they_did(suffix):
    for result, tables in zip(*results(suffix), strict=True):
        for again in (result, pickle.loads(pickle.dumps(result))):
            shown = again.overloads, again.binding_outages, again.checked_outages
            for now, then in zip(shown, tables, strict=True):
                rows = now[list(then)].itertuples(index=False, name=None)
                assert sorted(map(str, rows)) == sorted(map(str, zip(*then.values(), strict=True)))
    assert ("gen", 0) in tables[2]["outage"]


def test_results_hold_the_options_that_give_them_today():
    overload, priced, in_ac = (result.options for result in results("0.2.0")[0])
    assert (overload.contingencies, overload.allow_new_overloads, overload.power_flow) == (
        "n-1-meshed",
        True,
        "dc",
    )
    assert (priced.distributed_slack, priced.propagate_faults, in_ac.reactive_limits) == (False, False, False)
    assert priced.contingencies == (LISTED[0], LISTED[2], tuple(LISTED[3]))
    for then, now in zip(results("0.2.0")[0][:2], results("v2")[0], strict=False):
        assert pps.run_ots(net(), **then.options.record()).cost == pytest.approx(then.cost)
        assert pps.check_security(net(), then).summary["outages"].tolist() == [3, 3]
        assert pps.check_security(net(), now).summary["outages"].tolist() == [4, 4]


def interrupted(name, tmp_path):
    """A copy of the stored series without its last chunk, and what the whole one holds."""
    folder = shutil.copytree(STORED / name, tmp_path / name)
    (folder / "chunk-000001.npz").unlink()
    return folder, pytest.approx(pps.load_series(STORED / name).table["cost"].tolist())


def test_a_series_resumes_only_with_the_options_that_mean_the_same(tmp_path):
    folder, costs = interrupted("series-overload-0.2.0", tmp_path)
    with pytest.raises(pps.InputError, match="pass allow_new_overloads=True, contingencies='n-1-meshed'"):
        pps.run_series(net(), folder=folder, **SERIES, **OVERLOAD)
    assert pps.run_series(net(), folder=folder, **SERIES, **AS_THEN).table["cost"].tolist() == costs
    folder, later = interrupted("series-overload-v2", tmp_path)
    assert pps.run_series(net(), folder=folder, **SERIES, **OVERLOAD).table["cost"].tolist() == later
    assert later.expected != costs


def test_a_series_goes_on_without_the_bridges_that_it_left_out(tmp_path):
    folder, costs = interrupted("series-listed-0.2.0", tmp_path)
    with pytest.warns(pps.SwitchingWarning, match="goes on without line 3"):
        assert pps.run_series(net(), folder=folder, **SERIES, **PRICED).table["cost"].tolist() == costs


def test_a_study_is_extended_only_under_its_own_meaning(tmp_path):
    path = shutil.copy(STORED / "study_0.2.0.nc", tmp_path)
    then = studies.Study.load(path).result("J=0")
    for _ in range(2):  # the second time, the file has the present format
        with pytest.raises(pps.InputError, match="meant something else"):
            studies.sweep(net(), [1], checkpoint=path, **OVERLOAD)
        study = studies.sweep(net(), [1], checkpoint=path, distributed_slack=False, **AS_THEN)
        assert study.result("J=1").base_cost == pytest.approx(then.cost)
    later = studies.sweep(net(), [1], checkpoint=shutil.copy(STORED / "study_v2.nc", tmp_path), **OVERLOAD)
    assert later.result("J=1").base_cost == pytest.approx(later.result("J=0").cost)
    assert later.result("J=0").cost > then.cost
