"""What the rest of the package asks of a host. Each host's package fulfils `Host`, and mypy checks it."""

from collections.abc import Collection, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from pp_switching.adapters.journal import Tables
from pp_switching.adapters.timeline import Timeline
from pp_switching.core.ac import AcNetwork
from pp_switching.core.equipment import Shifter, Split, Switchgear
from pp_switching.core.grid import Dispatch, Element, Flags, Floats, Grid, Ints, Parameters, Solution, Units
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.core.values import suggest
from pp_switching.errors import InputError, SwitchingError
from pp_switching.result import Result


@dataclass(frozen=True, eq=False)
class AcFlow:
    """All R branches and B buses of the network; NaN where out of service or not converged.

    The buses that splits add come last, each as ``("busbar", label of the split bus)``.
    """

    converged: Flags  # (S,)
    branches: list[Element]  # (R,)
    ends: Ints  # (R, 2) positions in `buses`
    loading: Floats  # (S, R) percent of the rating
    most_loading: Floats  # (S, R) percent
    loss: Floats  # (S, R) MW
    buses: list[Element]  # (B,)
    voltage: Floats  # (S, B) per unit
    voltage_range: Floats  # (2, S, B) per unit


def no_impedance_error(branch: str, host: str) -> InputError:
    return InputError(
        f"{branch} has no impedance, and {host}'s AC power flow cannot solve a network with such a branch. "
        "The DC result is not affected. For an AC check, give the branch its real resistance or reactance, "
        "or merge its buses, and run again."
    )


def refuse_unknown(options: Iterable[str], known: Collection[str]) -> None:
    for name in options:
        if name not in known:
            choices = [*known, "loading_tolerance", "voltage_tolerance"]
            raise InputError(f"Unknown option {name!r} of the AC check. {suggest(name, choices)}")


class Adapter(Protocol):
    """One network, read. Until `write`, the user's network is as it was."""

    grid: Grid
    dispatch: Dispatch
    enforces_angle_range: bool  # whether the host's own optimisation keeps `Grid.angle_range`

    def add_user_constraints(self) -> None:
        """Call `extra_functionality`, once the model has its switching variables."""

    def schedule(self) -> Schedule:
        """Set-points and prices need be filled in only for an objective other than cost."""

    def switchgear(self) -> Switchgear:
        """For `splittable`."""

    def shifters(self) -> list[Shifter]:
        """Those that the options `shiftable` and `taps` name, checked."""

    def ac_network(self, schedule: Schedule) -> AcNetwork:
        """For ``power_flow="ac"``. Refuses what it cannot model."""

    def units(self, solution: Solution) -> Units: ...

    def complete(self, solution: Solution, result: Result) -> None:
        """Give a result that was not written what `Host.apply` needs."""

    def write(self, solution: Solution, result: Result) -> None:
        """Put the result tables on the user's network: all of them, or none."""


class Updatable(Adapter, Protocol):
    """An adapter that can read the next window of a series without building its dispatch model again."""

    def parameters(self) -> Parameters:
        """Those of the dispatch model, as the host builds it."""

    def updated(self, net: Any) -> "Updatable | None":
        """An adapter that shares this one's linopy model, if the window differs only in its `parameters`."""


class Host(Protocol):
    NAME: str  # of the library, as it is imported

    # One run.

    def read(self, net: Any, options: Options) -> Adapter: ...

    def apply(self, net: Any, result: Result, *, dispatch: bool | None = True, snapshot: Any = None) -> None:
        """Set the result's topology on the network, and its set-points unless `dispatch` is False.

        With None, warn if the set-points bind the host's own optimisation.
        """

    def applied_tables(self, net: Any) -> Tables:
        """All that `apply` may change. They are no copies."""

    def restore(self, net: Any, tables: Tables) -> None:
        """Put these in their place, and drop the results of the buses that they lack."""

    def journal_holder(self, net: Any) -> MutableMapping[str, Any]:
        """A part of the network that its copies keep and its files do not."""

    def copy_network(self, net: Any) -> Any: ...

    def mark_failed(self, net: Any) -> None:
        """Flag that the tables on the network are not those of the last call."""

    def expire_loaded_results(self, net: Any) -> None:
        """Have the host's next run remove the results of ours that the network's file held."""

    def previous_topology(self, net: Any, options: Options) -> Sequence[Element | Split]:
        """The actions of the last result on the network, for a run with these options to start from."""

    def as_host_error(self, error: SwitchingError) -> Exception:
        """The same error, in a class that the host's own loops catch."""

    # The checks of a result.

    def ac_power_flow(self, net: Any, result: Result, options: Mapping[str, Any]) -> AcFlow: ...

    def as_solved(self, net: Any, result: Result) -> tuple[Any, dict[str, Any]]:
        """A copy with the statuses from before `apply`, and the options that select what was solved."""

    def limits(self, net: Any, result: Result) -> Floats:
        """(S, K) MW: the limits of the branches that the result kept to."""

    # A series.

    def read_timeline(self, net: Any, profiles: Any, weights: Any, options: Options) -> Timeline: ...

    # The studies, which change only their own copies.

    def input_tables(self, net: Any, derived: bool = False) -> Mapping[Any, object]:
        """All of the network that a result depends on.

        With `derived`, also the values that a run fills in, which the digests of release 0.1 include.
        """

    def scale_loads(self, net: Any, factor: float) -> None: ...

    def scale_costs(self, net: Any, generators: Iterable[Element], factor: float) -> None: ...

    def lift_limits(self, net: Any) -> None:
        """Leave every passive branch unrated."""
