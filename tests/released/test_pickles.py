"""A result that a release pickled opens whole."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from released.networks import weak_lines

import pp_switching as pps

HERE = Path(__file__).parent
ATTRIBUTES = [
    *("base_cost", "binding_outages", "bound", "closed", "cost", "data", "gap", "opened", "savings"),
    *("settlement", "stats", "status", "switching_cost"),
]


def test_a_pickled_result_opens():
    result = pickle.loads((HERE.parent / "stored" / "result_0.1.1.pickle").read_bytes())
    assert isinstance(result, pps.Result)
    for name in ATTRIBUTES:
        assert hasattr(result, name), name
    assert (result.status, result.opened, result.closed) == ("optimal", [("line", 1), ("line", 3)], [])
    assert result.cost == pytest.approx(200 * 10.0)  # the cheap plant serves both loads
    assert "2,000.00" in repr(result)


def test_a_pickled_result_can_be_checked_and_applied():
    net = weak_lines()
    result = pickle.loads((HERE.parent / "stored" / "result_0.1.1.pickle").read_bytes())
    assert not pps.check_ac(net, result).passed
    pps.apply(net, result)
    assert net.line.in_service.tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_pickle_of_release_0_2_opens_before_the_package_is_imported():
    script = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))[0][0].overloads"
    subprocess.run(
        [sys.executable, "-c", script, HERE.parent / "stored" / "results_0.2.0.pickle"], check=True
    )
