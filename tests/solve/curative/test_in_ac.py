"""The margin and curative actions at a fixed dispatch in AC, against pandapower's power flows."""

import copy
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from ac.test_fixed_dispatch import FIXED, LINES, MVA_PER_KA, lines, loadings, mesh, pp

import pp_switching as pps
from pp_switching import report, studies

SINGLES = [(), *((line,) for line in range(len(LINES)))]
OUTAGES, TEMPORARY = (0, 1), 2.0
TERMS = FIXED | {"contingencies": lines(*OUTAGES), "emergency_rating": TEMPORARY, "allow_new_overloads": True}
RATINGS = np.array([line[3] for line in LINES], dtype=float)


@functools.cache
def sizes(opened):
    """inf where a bus is cut off."""
    ends = [line[:2] for at, line in enumerate(LINES) if at not in opened]
    reached = {0}
    for _ in range(3):
        reached |= {bus for pair in ends if reached & set(pair) for bus in pair}
    return loadings(mesh(), opened)[0] if len(reached) == 4 else np.inf * RATINGS


def value(objective, opened, actions, ratings=RATINGS):
    excess = [sizes(frozenset(opened)) - ratings]
    for lost, more in zip(OUTAGES, actions, strict=True):
        excess.append(sizes(frozenset({*opened, lost})) - TEMPORARY * ratings)
        if more is not None:
            excess.append(sizes(frozenset({*opened} ^ {*more} | {lost})) - ratings)
    worst = np.max(excess, axis=0)
    return worst.max() if objective == "margin" else worst.clip(0).sum()


def with_ratings(ratings):
    net = mesh()
    net.line["max_i_ka"] = ratings / MVA_PER_KA
    return net


@pytest.mark.slow
@pytest.mark.parametrize("room", [-11.0, 60.0])
def test_the_margin_equals_enumeration(room):
    result = pps.run_ots(with_ratings(RATINGS + room), max_open=1, **TERMS | {"objective": "margin"})
    best = min(value("margin", opened, [None] * 2, RATINGS + room) for opened in SINGLES)
    assert result.cost < result.base_cost
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, abs=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(("objective", "room"), [("overload", 0.0), ("margin", 0.0), ("margin", 60.0)])
def test_one_preventive_and_one_curative_action_equal_enumeration(objective, room, tmp_path):
    net, ratings = with_ratings(RATINGS + room), RATINGS + room
    result = pps.run_ots(net, max_open=1, curative=1, **TERMS | {"objective": objective})
    best = min(
        value(objective, opened, actions, ratings)
        for opened in SINGLES
        for actions in itertools.product(SINGLES, repeat=2)
        if not any(more and (lost,) in (more, opened) for lost, more in zip(OUTAGES, actions, strict=True))
    )
    assert (result.status, result.cost) == ("optimal", pytest.approx(best, abs=1e-3))
    assert pps.evaluate(net, result).cost == pytest.approx(result.cost, abs=1e-4)
    assert pps.check_security(net, result).secure == (result.overload == 0)
    assert pps.write_actions(net, result, tmp_path / "a.csv").curative_paths[0].exists()


@pytest.mark.slow
@pytest.mark.parametrize("power_flow", ["dc", "ac"])
def test_the_check_in_ac_takes_the_curative_splits(power_flow):
    net = mesh()
    allowed = {"splittable": "all", "switchable": [], "max_open": 0, "power_flow": power_flow}
    result = pps.run_ots(net, curative=1, work_limit=50, **TERMS | allowed)
    table = pps.check_security(net, result, power_flow="ac").violations
    assert set(result.curative["action"]) == {"split"}
    for row in result.curative.itertuples():
        after = copy.deepcopy(net)
        after.line.loc[row.outage[1], "in_service"], new = False, pp.create_bus(after, 110.0)
        for kind, label in row.setting["moved"]:
            for column in after[kind].columns.intersection(["bus", "from_bus", "to_bus"]):
                if after[kind].at[label, column] == row.setting["bus"]:
                    after[kind].at[label, column] = new
        pp.runpp(after, enforce_q_lims=True, numba=False)
        rows = table[[lost == row.outage for lost in table["outage"]]]
        expected = after.res_line["loading_percent"].fillna(0)[[label for _, label in rows["branch"]]]
        assert len(rows)
        assert list(rows["switched"]) == pytest.approx(list(expected), abs=1e-3)


@pytest.mark.slow
def test_series_and_studies(tmp_path):
    net, terms = mesh(), TERMS | {"objective": "margin"}
    study = studies.sweep(net, [1], **terms)
    report.write_report(study, tmp_path / "report.html")
    assert study.table()["cost"].iloc[-1] == pytest.approx(pps.run_ots(net, max_open=1, **terms).cost)
    profiles = {"load.scaling": pd.Series([1.0, 1.0])}
    series = pps.run_series(net, profiles, curative=1, max_open=0, executor=1, **terms)
    result = pps.run_ots(net, curative=1, max_open=0, **terms)
    assert series.cost == pytest.approx(2 * result.cost, abs=1e-3)
    assert len(series.curative) == 2 * len(result.curative) > 0
