"""What the rest of the package asks of a host. Each host's package fulfils `Host`, and mypy checks it."""

from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from typing import Any, Protocol

from pp_switching.adapters.ac import AcFlow
from pp_switching.adapters.journal import Tables
from pp_switching.adapters.timeline import Timeline
from pp_switching.core.ac import AcNetwork
from pp_switching.core.equipment import Shifter, Split, Switchgear
from pp_switching.core.grid import Dispatch, Element, Floats, Grid, Parameters, Solution, Units
from pp_switching.core.options import Options
from pp_switching.core.schedule import Schedule
from pp_switching.errors import SwitchingError
from pp_switching.result import Result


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
