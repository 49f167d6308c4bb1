"""What release 0.2 stored keeps its meaning, though ``"n-1"`` and some defaults have changed theirs."""

import json

import pytest
from study_networks import ANY_HOST, network, over_time, scheduled

import pp_switching as pps
from pp_switching import studies

THEN = {"objective": "overload", "contingencies": "n-1"}
NOW = THEN | {"contingencies": "n-1-meshed", "allow_new_overloads": True}


def test_a_result():
    net = scheduled(network(ANY_HOST))
    state, older = pps.evaluate(net, **THEN).__getstate__(), object.__new__(pps.Result)
    del state["stats"]["defaults_version"]
    older.__setstate__(state)
    assert {name: getattr(older.options, name) for name in NOW} == NOW
    assert not pps.check_security(net, older).secure


def test_a_series_resumes_only_with_the_options_that_mean_the_same(tmp_path):
    net, arguments = over_time(ANY_HOST, [150.0], [1.0])
    arguments |= {"folder": tmp_path, "max_open": 0}
    first = pps.run_series(scheduled(net), **arguments, **THEN)
    manifest = json.loads((path := tmp_path / "series.json").read_text())
    del manifest["defaults_version"]
    path.write_text(json.dumps(manifest))
    with pytest.raises(pps.InputError, match="differs in: allow_new_overloads, contingencies"):
        pps.run_series(net, **arguments, **THEN)
    assert pps.run_series(net, **arguments, **NOW).cost == first.cost


def test_a_study_is_not_extended_under_another_meaning(tmp_path):
    net, path = scheduled(network(ANY_HOST)), tmp_path / "study.nc"
    for _ in range(2):
        study = studies.sweep(net, [0], checkpoint=path, **THEN)
    del study.data.attrs["defaults_version"]
    study.save(path, overwrite=True)
    with pytest.raises(pps.InputError, match="meant something else"):
        studies.sweep(net, [1], checkpoint=path, **THEN)
