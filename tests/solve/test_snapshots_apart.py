"""Snapshots solved one by one, with their ties priced, never overstate what a change of topology costs."""

import itertools

import numpy as np
import pytest
from series.enumeration import Day

from pp_switching.core.options import Options
from pp_switching.opf.solvers import Solvers
from pp_switching.pipeline import read
from pp_switching.solve import finish

pytest.importorskip("pypsa")


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["shared", "per_snapshot"])
@pytest.mark.parametrize("day", [Day(), Day(storage=True, ramps=True)], ids=["independent", "coupled"])
def test_the_rise_by_snapshot_is_a_lower_bound(day, topology, monkeypatch):
    monkeypatch.setattr(finish, "_LARGE", 0)
    problem = read(day.network(), Options(topology=topology)).problem
    whole, rises = Solvers().opf(problem), []
    topologies = [problem.rules.decisions.unswitched]
    for branch in np.flatnonzero(problem.rules.free[0]):
        topologies.append(problem.rules.decisions.unswitched.copy())
        topologies[-1][::2, branch] = False
    points = [point for trial in topologies if (point := whole.solve(trial)) is not None]
    for start, other in itertools.permutations(points, 2):
        least = finish._SnapshotsApart(problem, start, Solvers()).least_rise(other.statuses)
        rises.append((least, other.cost - start.cost))
    least, true = np.array(rises).T
    assert (least <= true + 1e-6).all()
    assert least.max() > 1
    if day == Day():
        assert least == pytest.approx(true, abs=1e-6)

    apart = finish._SnapshotsApart(problem, points[0], Solvers())
    for start, other in itertools.permutations(points, 2):
        apart.move_to(start)
        assert apart.may_rise_less(other.statuses, other.cost - start.cost + 1e-6)
        assert apart.least_rise(other.statuses, most=0.5) <= other.cost - start.cost + 1e-6
        anew = finish._SnapshotsApart(problem, start, Solvers()).least_rise(other.statuses)
        assert apart.least_rise(other.statuses) == pytest.approx(anew, abs=1e-6)
