"""The options of a run, checked once."""

import math
import numbers
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pp_switching.core.grid import Element
from pp_switching.core.objective import Objective, PowerFlow
from pp_switching.core.permitted import Permitted
from pp_switching.core.values import (
    branch_list,
    bus_list,
    contingency_list,
    is_all,
    monitored_list,
    plain,
    split_list,
    suggest,
    tap_dict,
    whole_number,
)
from pp_switching.errors import InputError

_WHOLE_NUMBERS = {"max_open": 0, "exact_open": 0, "max_splits": 0, "seed": 0, "step": 1, "threads": 1}
_WHOLE_NUMBERS |= {"max_changes": 0, "min_duration": 1, "curative": 0}
_POSITIVE = (
    "overload_cost",
    "time_limit",
    "work_limit",
    "angle_limit",
    "angle_diff_limit",
    "reclose_angle_limit",
)
_NOT_NEGATIVE = ("switching_cost", "change_cost", "mip_gap", "keep_savings", "tolerate_existing")
_FLAGS: tuple[str, ...] = (
    "new_bridges",
    "propagate_faults",
    "distributed_slack",
    "allow_new_overloads",
    "reactive_limits",
)
_FLAGS += ("hold_storage",)
_BY_ELEMENT = ("emergency_rating", "curative_rating", "rating_factor", "taps")
_CHOICES: dict[str, tuple[str, ...]] = {
    "method": ("auto", "search", "exact", "sequential"),
    "topology": ("shared", "per_snapshot"),
}
_CHOICES |= {"objective": tuple(Objective), "power_flow": tuple(PowerFlow)}
_EXCLUDING = [
    ("keep_savings", "exact_open"),
    ("keep_savings", "ac_check"),
    ("overload_cost", "transmission_losses"),
    ("splittable", "reclose_angle_limit"),
]
_AC_LIMITS = ("current", "power")
_TIES_SNAPSHOTS = "it ties the snapshots together. Leave it out, or use one topology for all."
_NO_MILP = "no MILP is solved there. Leave it out."
_NOT_IN_AC = {
    "ac_check": "the answer holds in AC already. Leave it out.",
    "transmission_losses": "the AC power flow has the true losses. Leave it out.",
    "linearized_unit_commitment": "units are not committed there. Leave it out.",
    "solver_name": _NO_MILP,
    "solver_options": _NO_MILP,
    **dict.fromkeys(("change_cost", "max_changes", "min_duration"), _TIES_SNAPSHOTS),
}
_BRANCH_LISTS = ("switchable", "closable", "initial_open")
_OVER_TIME = {"change_cost": 0.0, "max_changes": None, "min_duration": 1, "initial_open": None}
_NOT_RECORDED = ("snapshots", "extra_functionality", "start", "progress", "solver_options")

N_1, MESHED = "n-1", "n-1-meshed"
"""Every branch, or one of its circuits; and every whole branch that is no bridge."""
BUDGETS = ("max_open", "exact_open")
CHOOSING_A_TOPOLOGY = (
    *BUDGETS,
    "switchable",
    "closable",
    "method",
    "step",
    "start",
    "topology",
    "keep_savings",
    "splittable",
    "max_splits",
    "permitted",
    *_OVER_TIME,
)
"""The options that have no meaning where the topology is given."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `pp_switching.run_ots` for what each means."""

    max_open: int | None = None
    exact_open: int | None = None
    switchable: Iterable[Element] | None = None
    closable: str | Collection[Element] | None = None
    switching_cost: float = 0.0
    angle_limit: float | None = None
    angle_diff_limit: float | None = None
    reclose_angle_limit: float | None = None
    network_angle_limits: bool | None = None
    method: str = "auto"
    step: int = 1
    start: Iterable[Any] | None = None
    time_limit: float | None = 60.0
    work_limit: float | None = None
    mip_gap: float = 1e-4
    seed: int = 0
    threads: int | None = None
    solver_name: str = "highs"
    solver_options: Mapping[str, Any] | None = None
    progress: bool | None = None
    snapshots: Any = None
    extra_functionality: Callable[..., Any] | None = None
    transmission_losses: Any = False
    multi_investment_periods: bool = False
    linearized_unit_commitment: bool = False
    topology: str = "shared"
    change_cost: float = 0.0
    max_changes: int | None = None
    min_duration: int = 1
    initial_open: Iterable[Element] | None = None
    contingencies: str | Iterable[Any] | None = None
    emergency_rating: float | Mapping[Element, float] | None = None
    ac_check: bool | Mapping[str, Any] = False
    objective: Objective = Objective.COST
    overload_cost: float | None = None
    new_bridges: bool = True
    keep_savings: float | None = None
    splittable: str | Iterable[Hashable] | None = None
    max_splits: int | None = None
    shiftable: str | Iterable[Element] | None = None
    taps: Mapping[Element, Any] | None = None  # of `evaluate` alone
    power_flow: PowerFlow = PowerFlow.DC
    ac_limit: str | None = None
    propagate_faults: bool = True
    distributed_slack: bool | None = None
    allow_new_overloads: bool = False
    rating_factor: float | Mapping[Element, float] = 1.0
    tolerate_existing: float | None = None
    monitored: Iterable[Any] | None = None
    reactive_limits: bool = True
    hold_storage: bool = False
    curative: int = 0
    curative_rating: float | Mapping[Element, float] | None = None
    permitted: Permitted | None = None  # as `pipeline.read_options` makes it of a list or a file

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in keywords:
            if name not in known:
                raise InputError(f"Unknown option {name!r}. {suggest(name, known)}")
        if keywords.get("work_limit") is not None:
            # A default clock would make the answer depend on the machine again.
            keywords = {"time_limit": None, **keywords}
        return cls(**keywords)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Options":
        keywords = dict(record)
        for name in _BY_ELEMENT:
            if isinstance(pairs := record.get(name), list | tuple):
                keywords[name] = {tuple(branch): value for branch, value in pairs}
        if "permitted" in record:
            keywords["permitted"] = Permitted.from_record(record["permitted"])
        return cls(**keywords)

    def __post_init__(self) -> None:
        optional = {field.name for field in fields(self) if field.default is None} | {"time_limit"}
        for name in (*_WHOLE_NUMBERS, *_POSITIVE, *_NOT_NEGATIVE):
            value = getattr(self, name)
            if value is not None or name not in optional:
                object.__setattr__(self, name, _number(name, value))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"Unknown {name} {value!r}. {suggest(str(value), choices)}")
        object.__setattr__(self, "objective", Objective(self.objective))
        object.__setattr__(self, "power_flow", PowerFlow(self.power_flow))
        for name in _BRANCH_LISTS:
            if (value := getattr(self, name)) is not None and not (name == "closable" and is_all(value)):
                object.__setattr__(self, name, branch_list(name, value))
        if self.contingencies is not None and not (
            isinstance(self.contingencies, str) and self.contingencies in (N_1, MESHED)
        ):
            object.__setattr__(self, "contingencies", contingency_list(self.contingencies))
        if self.max_open is not None and self.exact_open is not None:
            raise InputError("Give max_open or exact_open, not both.")
        if self.step != 1 and self.method != "sequential":
            raise InputError('step belongs to method="sequential". Choose that method, or leave step out.')
        for name, default in _OVER_TIME.items():
            if self.topology == "shared" and getattr(self, name) != default:
                raise InputError(
                    f'{name} belongs to topology="per_snapshot". Choose that, or leave {name} out.'
                )
        if self.extra_functionality is not None and not callable(self.extra_functionality):
            raise InputError("extra_functionality must be a function of the network and the snapshots.")
        if self.solver_options is not None and not isinstance(self.solver_options, Mapping):
            raise InputError("solver_options must be a dict of the solver's option names and values.")
        if not isinstance(self.ac_check, bool | np.bool_ | Mapping):
            raise InputError(
                f"ac_check must be True, False or a dict of check_ac's keywords, not {self.ac_check!r}."
            )
        object.__setattr__(self, "ac_check", self.ac_check or isinstance(self.ac_check, Mapping))
        self._check_objective()
        self._check_equipment()
        self._check_power_flow()
        self._check_curative()

    def _check_curative(self) -> None:
        if self.contingencies is None and (self.curative or self.curative_rating is not None):
            name = "curative" if self.curative else "curative_rating"
            raise InputError(f'{name} applies only after an outage. Give contingencies too, such as "n-1".')
        refused = {
            'topology="per_snapshot"': self.topology == "per_snapshot",
            'method="sequential"': self.method == "sequential",
            f'power_flow="ac" and objective="{self.objective}"': self.power_flow.is_ac
            and not self.objective.fixed_dispatch,
            "ac_check": self.ac_check,
            "transmission_losses": self.transmission_losses,
            "reclose_angle_limit": self.reclose_angle_limit,
        }
        for name in (name for name, is_given in refused.items() if is_given and self.curative):
            raise InputError(f"curative does not work together with {name}. Leave one of them out.")

    def without_curative(self) -> "Options":
        """With the same ratings, but no action after any contingency."""
        rating = 1.0 if self.curative_rating is None else self.curative_rating
        return replace(self, curative=0, curative_rating=rating) if self.curative else self

    def _check_power_flow(self) -> None:
        if self.ac_limit is not None and self.ac_limit not in _AC_LIMITS:
            raise InputError(f"Unknown ac_limit {self.ac_limit!r}. {suggest(str(self.ac_limit), _AC_LIMITS)}")
        if not self.power_flow.is_ac:
            if self.ac_limit is not None:
                raise InputError('ac_limit belongs to power_flow="ac". Choose that, or leave ac_limit out.')
            return
        defaults = {field.name: field.default for field in fields(self)}
        for name, reason in _NOT_IN_AC.items():
            if getattr(self, name) != defaults[name]:
                raise InputError(f'{name} does not work together with power_flow="ac": {reason}')
        for name in ("tolerate_existing", "monitored") if not self.objective.fixed_dispatch else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f'{name} does not work together with both objective="{self.objective}" and '
                    'power_flow="ac". Choose objective="overload" or power_flow="dc".'
                )
        if self.method in ("exact", "sequential"):
            raise InputError(
                f'method="{self.method}" does not work together with power_flow="ac", where no MILP proves a '
                "topology. Leave the method out: result.frontier gives the best for each number of actions."
            )
        if self.topology == "per_snapshot":
            for name in ("switching_cost", "keep_savings"):
                if getattr(self, name) != defaults[name]:
                    raise InputError(
                        f'{name} ties the snapshots together, which topology="per_snapshot" cannot do with '
                        f'power_flow="ac". Leave {name} out, or use run_series.'
                    )

    def _check_equipment(self) -> None:
        if self.splittable is not None and not is_all(self.splittable):
            object.__setattr__(self, "splittable", bus_list(self.splittable))
        if self.shiftable is not None and not is_all(self.shiftable):
            object.__setattr__(self, "shiftable", branch_list('shiftable (or "all")', self.shiftable))
        if isinstance(self.start, Iterable) and not isinstance(self.start, str):
            actions = list(self.start)
            splits = [action for action in actions if isinstance(action, Mapping)]
            branches = branch_list("start", [action for action in actions if not isinstance(action, Mapping)])
            object.__setattr__(self, "start", (*branches, *split_list(splits)))
        elif self.start is not None:
            branch_list("start", self.start)
        if self.taps is not None:
            object.__setattr__(self, "taps", tap_dict(self.taps))
        if is_all(self.closable) and self.min_duration > 1:
            raise InputError('closable="all" does not work together with min_duration. List the branches.')
        if not isinstance(self.permitted, Permitted | None):
            raise InputError(
                "permitted must be the path of a file, or a dict of named actions such as "
                f'{{"a": [("open", "L1"), ("close", "L2")]}}, not {self.permitted!r}.'
            )
        if self.max_splits is not None and self.splittable is None and self.permitted is None:
            raise InputError('max_splits needs buses to split. Give splittable too, such as "all".')
        if self.splittable is not None and self.topology == "per_snapshot":
            raise InputError(
                'splittable does not work together with topology="per_snapshot". Use one topology for all '
                "snapshots, or run_series, which solves each snapshot by itself."
            )
        for name in ("splittable", "shiftable") if self.method == "sequential" else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f'{name} does not work together with method="sequential". Leave the method out: '
                    "result.frontier gives the best answer for each number of actions."
                )

    def _check_objective(self) -> None:
        for name in _FLAGS:
            if not isinstance(value := getattr(self, name), bool | np.bool_) and value != getattr(
                Options, name
            ):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if self.monitored is not None:
            object.__setattr__(self, "monitored", monitored_list(self.monitored))
        for name in ("tolerate_existing", "monitored") if not self.objective.uses_set_points else ():
            if getattr(self, name) is not None:
                raise InputError(
                    f'{name} does not work together with objective="cost", which has no set-points at which '
                    'a limit could be passed already. Choose objective="redispatch" or "overload".'
                )
        if self.hold_storage and not self.objective.uses_set_points:
            raise InputError(
                'hold_storage does not work together with objective="cost", which has no schedule. Choose '
                'objective="redispatch".'
            )
        if self.changes_ratings and self.transmission_losses:
            raise InputError(
                "rating_factor does not work together with transmission_losses. Scale s_max_pu instead."
            )
        if (self.keep_savings or 0) > 1:
            raise InputError(
                f"keep_savings must be a fraction from 0 to 1, such as 0.95, not {self.keep_savings}."
            )
        for first, second in _EXCLUDING:
            # A budget of 0 is a choice, but 0 segments of losses are none.
            is_given = (
                getattr(self, second) is not None
                if second in BUDGETS
                else getattr(self, second) not in (False, None)
            )
            if getattr(self, first) is not None and is_given:
                raise InputError(f"{first} does not work together with {second}. Leave one of them out.")
        if self.objective.fixed_dispatch and self.overload_cost is not None:
            raise InputError(
                f'objective="{self.objective}" counts MW, so overload_cost has no meaning. Leave it out.'
            )
        if self.objective.is_margin and self.method == "sequential":
            raise InputError(
                'objective="margin" does not work together with method="sequential". Leave the method out.'
            )
        if self.objective.uses_set_points and self.transmission_losses:
            raise InputError(f'objective="{self.objective}" has no losses. Leave transmission_losses out.')

    @property
    def works_in_ac(self) -> bool:
        """Whether no option is given that only the DC model has."""
        try:
            replace(self, power_flow=PowerFlow.AC)
        except InputError:
            return False
        return True

    @property
    def changes_ratings(self) -> bool:
        """Whether the ratings with all in may differ from the network's own."""
        scales = hasattr(self.rating_factor, "items") or self.rating_factor != 1
        return scales or self.tolerate_existing is not None or self.monitored is not None

    @property
    def forbids_harm(self) -> bool:
        """Whether a branch that is within its limits must stay so. A margin trades one against another."""
        return self.objective is Objective.OVERLOAD and not self.allow_new_overloads

    @property
    def overload_price(self) -> float | None:
        """What a MW of overload adds to the objective; None where limits are hard."""
        return 1.0 if self.objective.fixed_dispatch else self.overload_cost

    def record(self) -> dict[str, Any]:
        """The options that differ from their defaults, as plain data. See `from_record`."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        for name in _BY_ELEMENT:
            if hasattr(by_element := getattr(self, name), "items"):
                values[name] = list(by_element.items()), None
        given = {
            name: (plain(value), usual)
            for name, (value, usual) in values.items()
            if name not in _NOT_RECORDED
        }
        return {name: value for name, (value, usual) in given.items() if value != usual}

    @property
    def budget(self) -> int | None:
        """The most actions allowed."""
        return self.max_open if self.exact_open is None else self.exact_open


def _number(name: str, value: Any) -> float | None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
    if is_number and value == math.inf and name in _POSITIVE:
        return None
    is_number = is_number and math.isfinite(value)
    if name in _WHOLE_NUMBERS:
        return whole_number(name, value, _WHOLE_NUMBERS[name])
    if not is_number or value < 0 or (value == 0 and name in _POSITIVE):
        least = "above" if name in _POSITIVE else "of at least"
        raise InputError(f"{name} must be a number {least} 0, not {value!r}.")
    return float(value)
