"""The runs of a sweep, where some end badly as if their time had run out."""

from dataclasses import replace

import pytest
from study_networks import ANY_HOST, costs, network

import pp_switching as pps
from pp_switching import studies
from pp_switching.studies import entry


def stand_in(monkeypatch, outcome):
    """`outcome` gives a run's result from its options. Returns the budgets in the order of their runs."""
    budgets = []

    def run_ots(net, **options):
        budgets.append(options.get("max_open"))
        return outcome(net, options)

    monkeypatch.setattr(entry, "run_ots", run_ots)
    return budgets


def unproven(result, bound=0.0):
    return replace(result, status="feasible", bound=bound)


def only_unrestricted_finds_it(net, options):
    finds = options.get("start") or options.get("max_open") is None
    return unproven(pps.run_ots(net, **(options if finds else options | {"max_open": 0})))


@pytest.mark.slow
def test_smaller_budgets_start_again_from_a_larger_one(monkeypatch, tmp_path):
    budgets, path = stand_in(monkeypatch, only_unrestricted_finds_it), tmp_path / "study.nc"
    for _ in range(2):
        study = studies.sweep(network(ANY_HOST), [1, 2, None], checkpoint=path)
        assert list(costs(study).values()) == pytest.approx([3900, 1500, 1500, 1500])
        assert budgets == [0, 1, 2, None, 2, 1]


def test_a_second_run_that_gains_nothing_is_not_repeated(monkeypatch):
    def never_with_a_budget(net, options):
        return unproven(pps.run_ots(net, max_open=0 if "max_open" in options else None))

    budgets = stand_in(monkeypatch, never_with_a_budget)
    studies.sweep(network(ANY_HOST), [1, None])
    assert budgets == [0, 1, None, 1]


@pytest.mark.slow
def test_ctrl_c_in_a_second_run_keeps_the_first(monkeypatch):
    def interrupted(net, options):
        result = only_unrestricted_finds_it(net, options)
        result.stats["interrupted"] = "start" in options
        return result

    stand_in(monkeypatch, interrupted)
    with pytest.warns(pps.SwitchingWarning, match="interrupted"):
        study = studies.sweep(network(ANY_HOST), [1, None])
    assert not study.complete
    assert list(costs(study).values()) == pytest.approx([3900, 3900, 1500])


@pytest.mark.slow
def test_a_bound_holds_for_smaller_budgets_and_not_for_larger_ones(monkeypatch, tmp_path):
    def proves_two(net, options):
        result = pps.run_ots(net, **options)
        return result if options["max_open"] in (0, 2) else unproven(result, 1000.0)

    budgets = stand_in(monkeypatch, proves_two)
    studies.sweep(network(ANY_HOST), [1, 2, 3], checkpoint=tmp_path / "study.nc")
    table = studies.Study.load(tmp_path / "study.nc").table()
    assert table["bound"].tolist() == pytest.approx([3900, 1500, 1500, 1000])
    assert table["outcome"].tolist() == ["optimal", "optimal", "optimal", "feasible"]
    assert budgets == [0, 1, 2, 3]
