"""Studies under priced limits and the other objectives, on the triangle of `study_networks`."""

import pandas as pd
import pytest
import xarray as xr
from study_networks import (
    ANY_HOST,
    HOSTS,
    assert_books_close,
    costs,
    dear_generator,
    line,
    network,
    scheduled,
)

import pp_switching as pps
from pp_switching import studies
from pp_switching.studies import Study

OVERLOAD, REDISPATCH, PRICED = {"objective": "overload"}, {"objective": "redispatch"}, {"overload_cost": 30.0}
UNSWITCHED_AND_BEST = [(OVERLOAD, 40, 0), (REDISPATCH, 120, 0), (PRICED, 1500 + 30 * 40, 1500)]


def grid(host=ANY_HOST, **changes):
    return scheduled(network(host, **changes))


def reloaded(study, folder):
    study.save(folder / "study.nc")
    loaded = Study.load(folder / "study.nc")
    assert (loaded.objective, loaded.tables) == (study.objective, study.tables)
    for name in study.tables:
        pd.testing.assert_frame_equal(loaded.table(name), study.table(name), check_dtype=False)
    for case in study.cases:
        xr.testing.assert_equal(loaded.result(case).data, study.result(case).data)
        assert loaded.result(case).settlement.to_dict() == study.result(case).settlement.to_dict()
    return loaded


@pytest.mark.slow
@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(("options", "unswitched", "best"), UNSWITCHED_AND_BEST)
def test_a_sweep_keeps_its_figures_in_a_file(host, options, unswitched, best, tmp_path):
    study = reloaded(studies.sweep(grid(host), [1], **options), tmp_path)
    assert costs(study) == pytest.approx({"J=0": unswitched, "J=1": best})
    assert list(study.table("frontier").query("case == 'J=1'")["cost"]) == pytest.approx([unswitched, best])
    assert "between a and c" in study.table("actions")["description"].item()
    if options is REDISPATCH:
        moved = study.table("redispatch").set_index("name")
        assert (moved.at["dear", "up"], moved.at["cheap", "down"], len(moved)) == pytest.approx((60, 60, 2))
    else:
        assert list(study.table()["overload"]) == pytest.approx([40, 0])
        assert study.table("overloads")[["before", "after"]].to_numpy().ravel() == pytest.approx(
            [40, 40, 40, 0]
        )
    if options is not OVERLOAD:
        assert_books_close(study)


def test_elements_lost_together_are_named_in_the_tables(tmp_path):
    lost = [line(ANY_HOST, "ab"), dear_generator(ANY_HOST)]
    study = reloaded(studies.sweep(grid(), [0], contingencies=[lost], **PRICED), tmp_path)
    name = " with ".join(f"{table} {label}" for table, label in lost)
    assert study.table("overloads")[["contingency", "after"]].to_numpy().tolist() == [
        [name, pytest.approx(90)]
    ]
    assert list(study.table("binding_outages")["outage"]) == [name]
    assert study.result("J=0").overloads["contingency"].item() == tuple(lost)
    with pytest.warns(pps.SwitchingWarning, match=f"leaves out the contingencies .*: {name}"):
        studies.ftrs(study)


@pytest.mark.slow
def test_hard_limits_compare_with_priced_ones_but_not_with_another_objective(tmp_path):
    hard, priced = pps.evaluate(network(ANY_HOST)), pps.evaluate(grid(), **PRICED)
    study = reloaded(studies.compare(hard, priced), tmp_path)
    assert study.table("settlement").set_index("term").at["overload_penalty", "change"] == pytest.approx(1200)
    assert study.table("gains")["gain"].sum() == pytest.approx(3900 - 1500)  # nobody pays the penalty
    assert_books_close(study)
    # a-c carries 100 MW at a price of 30, and rights were sold for 60.
    assert studies.ftrs(priced).table("ftr")[["rent", "worst_payout"]].iloc[0].tolist() == pytest.approx(
        [3000, 1800]
    )
    with pytest.raises(pps.InputError, match='objective="overload"'):
        studies.compare(hard, pps.evaluate(grid(), **OVERLOAD))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "expected"), [(OVERLOAD, [20, 0]), (REDISPATCH, [60, 0]), (PRICED, [1800, 1200, 1200])]
)
def test_load_levels(options, expected):
    assert list(costs(studies.load_levels(grid(), [0.8], **options)).values()) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "unswitched", "best"), UNSWITCHED_AND_BEST)
def test_the_other_studies(options, unswitched, best):
    for study in (
        studies.sequential(grid(), [1], 1, **options),
        studies.stopping_times(grid(), [30], cutoff=best + 1, method="exact", **options),
        studies.alternatives(grid(), 2, **options),
        studies.angle_limits(grid(), [1], limit=1.0, **options),
    ):
        assert list(costs(study).values())[-2:] == pytest.approx([unswitched, best]), study.kind


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"new_bridges": False}, {"keep_savings": 0.0}])
def test_options_that_hold_actions_back(option):
    assert costs(studies.sweep(network(ANY_HOST), [1], **option))["J=1"] == pytest.approx(3900)


@pytest.mark.parametrize(
    ("call", "options", "words"),
    [
        (studies.ftrs, OVERLOAD, 'ftrs does not work with objective="overload"'),
        (studies.ftrs, REDISPATCH, 'ftrs does not work with objective="redispatch"'),
        (studies.generator_costs, REDISPATCH | {"generators": [("gen", 0)]}, "generator_costs.*redispatch"),
        (studies.alternatives, {"keep_savings": 0.9}, "alternatives.*keep_savings"),
        (studies.sequential, {"keep_savings": 0.9}, "sequential.*keep_savings"),
        (studies.stopping_times, {"keep_savings": 0.9}, "stopping_times.*keep_savings"),
        (studies.sweep, {"keep_savings": 0.9, "exact": True}, "exact=True.*keep_savings"),
    ],
)
def test_pairs_that_are_refused(call, options, words):
    with pytest.raises(pps.InputError, match=words):
        call(grid(), **options)


def test_megawatts_are_not_passed_off_as_money():
    study = studies.sweep(grid(), [0], **OVERLOAD)
    assert "congestion_rent" not in study.table("branches")
    for call in (
        lambda: study.table("settlement"),
        lambda: study.pick("load_payment"),
        lambda: studies.ftrs(study),
    ):
        with pytest.raises(pps.InputError, match='objective="overload"'):
            call()


@pytest.mark.slow
def test_a_checkpoint_notices_other_redispatch_prices(tmp_path):
    net, options = grid("pypsa"), REDISPATCH | {"checkpoint": tmp_path / "study.nc"}
    net.generators["redispatch_down_cost"] = 2.0
    net.generators_t["redispatch_up_cost"] = pd.DataFrame({"dear": 5.0}, net.snapshots)
    assert costs(studies.sweep(net, [0], **options))["J=0"] == pytest.approx(60 * 7)
    net.generators_t["redispatch_up_cost"]["dear"] = 6.0
    with pytest.raises(pps.InputError, match="another network"):
        studies.sweep(net, [0], **options)
