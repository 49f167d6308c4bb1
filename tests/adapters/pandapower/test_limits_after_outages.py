"""pandapower's own columns for the limit after an outage."""

import numpy as np
import pandas as pd
import pytest
from adapters.pandapower.nets import pp

import pp_switching as pps

SECURE = {"objective": "overload", "contingencies": "n-1"}


def parallel_lines(column="max_loading_percent_nminus1", values=(90.0, np.nan)):
    """Each is rated at 100 MW, is limited to 80 % and must carry 110 MW without the other."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 380.0)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 110.0)
    for _ in values:
        pp.create_line_from_parameters(net, 0, 1, 1, 0, 10, 0, 100 / 380 / 3**0.5, max_loading_percent=80)
    net.line[column] = values
    return net


@pytest.mark.parametrize("column", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_the_column_holds_where_it_is_set_unless_the_option_is_given(column):
    net = parallel_lines(column)
    assert pps.evaluate(net, **SECURE).overload == pytest.approx(20 + 30)
    assert pps.evaluate(net, emergency_rating=1, **SECURE).overload == pytest.approx(30 + 30)


def test_it_does_not_move_with_a_profile_of_the_normal_limit():
    profiles = {("line", "max_loading_percent"): pd.DataFrame({0: [80.0, 60.0]})}
    series = pps.run_series(parallel_lines(), profiles=profiles, max_open=0, **SECURE)
    assert series.table["overload"].tolist() == pytest.approx([50, 50])


def test_a_lower_limit_after_an_outage_is_refused_only_with_contingencies():
    net = parallel_lines(values=(90.0, 70.0))
    assert pps.evaluate(net, objective="overload").overload == 0
    with pytest.raises(pps.InputError, match=r"line.1.*max_loading_percent_nminus1"):
        pps.evaluate(net, **SECURE)
