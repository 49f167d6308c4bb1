"""The analyses of Hedman, O'Neill, Fisher and Oren (2008), on any network. See docs/studies.md."""

from pp_switching.studies.budgets import angle_limits, generator_costs, load_levels, sweep
from pp_switching.studies.choices import alternatives, compare
from pp_switching.studies.rights import ftrs
from pp_switching.studies.stopping import sequential, stopping_times
from pp_switching.studies.study import Study

__all__ = [
    "Study",
    "alternatives",
    "angle_limits",
    "compare",
    "ftrs",
    "generator_costs",
    "load_levels",
    "sequential",
    "stopping_times",
    "sweep",
]
