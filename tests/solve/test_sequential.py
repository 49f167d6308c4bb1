import pytest

import pp_switching as pps

pp = pytest.importorskip("pandapower")


def test_a_step_that_is_cut_short_does_not_end_the_run():
    """Each of the 100 steps has less than one solve for its share."""
    net = pps.cases.ieee118_congested()
    result = pps.run_ots(net, method="sequential", max_open=100, work_limit=40)
    assert result.cost < 1946.9  # the proven cost of the best single opening
    pps.apply(net, result)
    pp.rundcopp(net)
    assert net.res_cost == pytest.approx(result.cost, rel=1e-5)
