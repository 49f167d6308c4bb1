import itertools

import numpy as np
import pytest
from study_networks import ANY_HOST, HOSTS, LINES, assert_books_close, costs, line, network

import pp_switching as pps
from pp_switching import studies

MESH = {"ab": 10.0, "bc": 30.0, "ac": 130.0, "ad": 100.0, "dc": 140.0, "bd": 80.0, "ab2": 100.0}


@pytest.mark.parametrize("host", HOSTS)
def test_compare_names_who_gains_and_the_transfers_that_leave_nobody_worse_off(host):
    net = network(host)
    before, after = pps.evaluate(net), pps.evaluate(net, [line(host, "ac")])
    gains = studies.compare(before, after).table("gains").set_index("name")
    assert gains["gain"].to_dict() == pytest.approx(
        {"town": 6000, "cheap": 0, "dear": 0, "ab": -600, "bc": -600, "ac": -2400}
    )
    assert gains["transfer"][["town", "ac"]].tolist() == pytest.approx([-3600, 2400])
    assert gains["gain_after_transfer"].min() == pytest.approx(0, abs=1e-6)
    assert studies.compare(after, before).table("gains")["transfer"].isna().all()


@pytest.mark.parametrize("host", HOSTS)
def test_a_closed_tie_and_its_charge_are_in_the_books(host, tmp_path):
    lines = {**LINES, "ac2": 60.0}
    net, tie = network(host, lines=lines), line(host, "ac2", lines)
    if host == "pypsa":
        net.lines.loc["ac2", "active"] = False
    else:
        net.line.loc[3, "in_service"] = False
    after = pps.run_ots(net, closable=[tie], switchable=[], switching_cost=100)
    studies.compare(pps.evaluate(net), after).save(tmp_path / "study.nc")
    study = studies.Study.load(tmp_path / "study.nc")
    assert study.result("after").closed == [tie]
    assert [study.result(case).data.sizes["branch"] for case in study.cases] == [3, 4]
    assert study.table("gains").set_index("participant").at["operator", "gain"] == pytest.approx(-100)
    assert_books_close(study)


@pytest.mark.slow
def test_the_books_close_with_storage_losses_and_weights():
    net = network("pypsa")
    net.set_snapshots(range(2))
    net.snapshot_weightings["objective"] = [2.0, 3.0]
    net.loads_t.p_set["town"] = [60.0, 190.0]
    net.add("StorageUnit", "battery", bus="c", p_nom=10.0, marginal_cost=1.0)
    study = studies.sweep(net, [1], transmission_losses=2)
    assert study.result("J=0").settlement["loss_rent"] != 0
    assert_books_close(study)


@pytest.fixture(scope="module")
def mesh():
    """The network, and the cost of each topology with at most two lines open."""
    net, enumerated = network("pypsa", load=250.0, lines=MESH), {}
    for names in itertools.chain.from_iterable(itertools.combinations(MESH, size) for size in range(3)):
        lp = net.copy()
        lp.lines.loc[list(names), "active"] = False
        enumerated[frozenset(names)] = _cost_by_shift_factors(lp)
    return net, enumerated


def _cost_by_shift_factors(net):
    """The cheap generator sends as much as the first line to fill up allows."""
    lines = net.lines[net.lines["active"]]
    incidence = np.array(
        [[(bus == row.bus0) - (bus == row.bus1) for bus in "abcd"] for row in lines.itertuples()]
    )
    share = np.abs(incidence @ np.linalg.pinv(incidence.T @ incidence) @ [1, 0, -1, 0])
    sent = min(250.0, *(lines["s_nom"] / share.clip(min=1e-12)))
    return 10 * sent + 50 * (250 - sent)


def _names(study, case):
    return frozenset(label for _, label in study.result(case).opened)


@pytest.mark.slow
def test_alternatives_are_the_next_best_that_hold_no_earlier_one(mesh):
    net, enumerated = mesh
    study = studies.alternatives(net, count=3, tolerance=1.0, max_open=2)
    found = []
    for case in study.cases[1:]:
        best = min(cost for names, cost in enumerated.items() if not any(old <= names for old in found))
        assert costs(study)[case] == pytest.approx(best)
        found.append(_names(study, case))
    assert len(found) >= 2
    assert study.result(study.cases[-1]).bound == pytest.approx(min(enumerated.values()))
    within = [case for case in study.cases if costs(study)[case] <= 2 * min(enumerated.values())]
    payments = [study.result(case).settlement["load_payment"] for case in within]
    assert study.table("spread").set_index("name").at["town", "spread"] == pytest.approx(
        max(payments) - min(payments)
    )
    assert study.result(study.pick("load_payment")).settlement["load_payment"] == pytest.approx(min(payments))
    assert study.pick("fewest_openings", tolerance=100) == "unswitched"
    assert study.pick("fewest_openings", tolerance=0) == "alternative 1"
    assert_books_close(study)


@pytest.mark.slow
def test_no_alternative_lies_beyond_the_tolerance():
    assert studies.alternatives(network(ANY_HOST), tolerance=0.1).cases == ["unswitched", "alternative 1"]


@pytest.mark.slow
def test_one_at_a_time_is_greedy(mesh):
    net, enumerated = mesh
    study = studies.sequential(net, steps=[1, 2], max_open=2)
    opened = frozenset()
    for case in (case for case in study.cases if case.startswith("1 at a time")):
        best = min(
            cost for names, cost in enumerated.items() if opened < names and len(names) == len(opened) + 1
        )
        assert costs(study)[case] == pytest.approx(best)
        opened = _names(study, case)
    assert opened
    assert costs(study)["2 at a time, iteration 1"] == pytest.approx(min(enumerated.values()))
    assert_books_close(study)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_stopping_times_respect_the_cutoff(method):
    net = network(ANY_HOST)
    study = studies.stopping_times(net, [1e-9, 600], cutoff=2000, method=method)
    assert study.table()["outcome"].tolist() == ["optimal", "no solution", "optimal"]
    assert (study.result("600 s").cost, study.result("600 s").base_cost) == pytest.approx((1500, 3900))
    assert_books_close(study)
    assert studies.stopping_times(net, [600], cutoff=1000, method=method).table()["cost"].isna().tolist() == [
        False,
        True,
    ]


@pytest.mark.slow
def test_running_out_of_time_does_not_pass_for_no_further_alternative(mesh, monkeypatch):
    def out_of_time(_):
        raise pps.NoSolutionError

    monkeypatch.setattr("pp_switching.api.EditableModel.solve", out_of_time)
    with pytest.warns(pps.SwitchingWarning, match="alternative 2 stopped before it found one"):
        study = studies.alternatives(mesh[0], count=2, tolerance=1.0, max_open=2)
    assert study.cases == ["unswitched", "alternative 1"]
