"""`run_ots` as the run function of pandapower's own time series."""

import pickle

import pandas as pd
import pytest
from adapters.pandapower.nets import pp, triangle

import pp_switching as pps

control = pytest.importorskip("pandapower.control")
timeseries = pytest.importorskip("pandapower.timeseries")


def logged_net(loads):
    net = triangle()
    source = timeseries.DFData(pd.DataFrame({"demand": loads}))
    control.ConstControl(net, "load", "p_mw", [0], profile_name=["demand"], data_source=source)
    log = timeseries.OutputWriter(net, output_path=None, log_variables=[])
    log.log_variable("res_line", "in_service")
    log.log_variable("res_bus", "lam_p")
    log.log_variable("res_switching", "cost", index=[0])
    return net, log


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"start": "previous", "max_open": 1}])
def test_statuses_prices_and_cost_are_logged(options):
    net, log = logged_net([100.0, 30.0, 200.0])
    timeseries.run_timeseries(net, range(3), run=pps.run_ots, verbose=False, **options)
    assert log.output["res_switching.cost"][0].tolist() == pytest.approx([1000, 300, 1500 + 50 * 50])
    assert log.output["res_line.in_service"][0].tolist() == [0, 1, 0]
    assert log.output["res_bus.lam_p"][2].tolist() == pytest.approx([10, 10, 50])
    assert net.line.in_service.all()


def test_a_failed_step_is_logged_as_failed():
    net, log = logged_net([100.0, 9999.0, 30.0])
    timeseries.run_timeseries(net, range(3), run=pps.run_ots, verbose=False, continue_on_divergence=True)
    assert log.output["Parameters"]["powerflow_failed"].tolist() == [False, True, False]
    assert log.output["res_switching.cost"][0].fillna(0).tolist() == pytest.approx([1000, 0, 300])
    assert not log.output["res_bus.lam_p"].loc[1].any()


def test_a_failure_in_a_control_loop_is_both_kinds_of_error():
    net = triangle()
    net.load["p_mw"] = 9999.0
    with pytest.raises(pp.OPFNotConverged) as caught:
        control.run_control(net, run=pps.run_ots)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), pps.InfeasibleError)


def test_the_previous_topology():
    from pp_switching.adapters.pandapower import previous_topology

    net = triangle()
    assert previous_topology(net) == []
    result = pps.run_ots(net)
    with pytest.raises(pps.InputError):
        pps.run_ots(net, max_open=-1)
    assert previous_topology(net) == [("line", 0)]
    pps.apply(net, result)
    assert previous_topology(net) == []
