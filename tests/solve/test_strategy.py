"""Which stages a problem gets, by its size and options."""

import math

import pytest

from pp_switching.core.options import Options
from pp_switching.solve.strategy import Size, strategy

SMALL = {"flows": 186, "topologies": 1e6, "binaries": 170, "spare_actions": 3}
LARGE = {"flows": 4582, "topologies": math.inf, "binaries": 3800, "spare_actions": 3800}
TABLE = [
    (SMALL | {"topologies": 8}, {}, "relaxation enumeration"),
    (LARGE | {"topologies": 8, "spare_actions": 3}, {}, "relaxation enumeration"),
    (SMALL | {"topologies": 8, "has_integers": True}, {}, "relaxation search milp_and_search search milp"),
    (SMALL, {"method": "exact"}, "relaxation milp"),
    (SMALL, {"method": "search"}, "relaxation search milp"),
    (SMALL, {}, "relaxation search milp_and_search search milp"),
    (SMALL | {"endless": True}, {}, "relaxation search milp_and_search milp"),
    (SMALL | {"suits_covers": True}, {}, "relaxation search covers milp_and_search search milp"),
    (
        SMALL | {"spare_actions": 1, "suits_covers": True, "suits_one_action": True},
        {},
        "relaxation search one_action search milp",
    ),
    (LARGE | {"suits_covers": True}, {}, "relaxation regional search milp_and_search search milp"),
    (LARGE | {"topologies": 3801, "spare_actions": 1}, {}, "relaxation search enumeration search milp"),
    (SMALL | {"fixed_dispatch": True}, {}, "relaxation greedy search overloads search milp"),
    (LARGE | {"fixed_dispatch": True}, {}, "relaxation greedy regional search milp_and_search search milp"),
    (LARGE | {"insecure": True}, {}, "relaxation repair regional search milp_and_search search"),
    (SMALL | {"splits": True, "topologies": 1000}, {}, "relaxation greedy search enumeration search milp"),
    (SMALL | {"splits": True, "flows": 50}, {}, "relaxation greedy search milp_and_search search milp"),
    (LARGE | {"splits": True, "suits_covers": True}, {}, "relaxation greedy search milp"),
    (LARGE | {"splits": True, "suits_one_action": True}, {}, "relaxation greedy one_action search milp"),
    (LARGE | {"spare_actions": 1, "suits_one_action": True}, {}, "relaxation search one_action search milp"),
    (LARGE | {"splits": True, "outages": True}, {}, "relaxation greedy cuts search milp"),
    (LARGE | {"taps": True, "spare_actions": 0}, {}, "relaxation search milp_and_search search milp"),
]


@pytest.mark.parametrize(("size", "options", "methods"), TABLE)
def test_the_stages(size, options, methods):
    assert [stage.method for stage in strategy(Size(**size), Options(**options), 2)] == methods.split()


@pytest.mark.parametrize(
    ("size", "share"), [(SMALL, 0.3), (SMALL | {"topologies": math.inf}, 0.8), (LARGE, 1.0)]
)
def test_the_search_has_the_time_that_a_proof_cannot_use(size, share):
    stages = strategy(Size(**size), Options(), 2)
    assert next(stage for stage in stages if stage.method == "search").share == share


@pytest.mark.parametrize(
    ("options", "cores", "threads"),
    [({}, 1, 1), ({}, 16, 2), ({"threads": 4}, 2, 4), ({"threads": 4, "work_limit": 100}, 8, 1)],
)
def test_the_threads(options, cores, threads):
    assert max(stage.threads for stage in strategy(Size(**LARGE), Options(**options), cores)) == threads
