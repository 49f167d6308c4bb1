"""What ties a network's snapshots together, and what becomes of it when they are cut into windows."""

from collections.abc import Iterator

import numpy as np

from pp_switching.adapters.pypsa.axes import Axes
from pp_switching.adapters.pypsa.network import CAPACITY, COMMITTABLE, RAMP_LIMITS, listing
from pp_switching.core.grid import Flags
from pp_switching.errors import InputError, warn

_CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}


def check_windows(axes: Axes, window: int | None, rolling: bool) -> None:
    """For a run of more than one window."""
    if extendable := "; ".join(_extendable(axes)):
        raise InputError(
            f"{extendable}: each window would choose and pay for a capacity of its own. Fix the capacities, "
            "for instance with n.optimize.fix_optimal_capacities(), or solve all snapshots with run_ots."
        )
    carried, sums = "; ".join(_carried_over(axes)), "; ".join(_over_the_horizon(axes))
    if window is None and (carried or sums):
        raise InputError(
            f"The snapshots depend on each other through {'; '.join(filter(None, (carried, sums)))}. "
            "Pass window= and rolling=True for a rolling horizon, window= alone for windows that each start "
            "from the network's initial conditions, or solve all snapshots with run_ots."
        )
    if carried and not rolling:
        warn(
            f"{carried}: each window starts from the network's initial conditions, not from the window "
            "before. Pass rolling=True to carry them over."
        )
    if sums:
        warn(
            f"{sums}: the limit holds in full in each window, not over the whole run. "
            "Scale the limit down to the length of one window."
        )
    for component, flag in _CYCLIC.items() if rolling else ():
        for names in _named(axes, component, axes.static(component, flag).astype(bool)):
            warn(
                f"{names}: it is cyclic only in the first window, so that window chooses the level to start "
                f"from. To set that level yourself, make {flag} False."
            )


def check_independent(axes: Axes) -> None:
    """For ``power_flow="ac"``, which solves each snapshot of each scenario by itself."""
    if axes.size > 1 and (extendable := "; ".join(_extendable(axes))):
        raise InputError(
            f'{extendable}: one capacity serves all snapshots and scenarios, and power_flow="ac" solves each '
            "by itself. Fix the capacities, for instance with n.optimize.fix_optimal_capacities()."
        )
    if len(axes.snapshots) > 1 and (ties := "; ".join([*_carried_over(axes), *_over_the_horizon(axes)])):
        raise InputError(
            f'The snapshots depend on each other through {ties}, and power_flow="ac" solves each by itself. '
            "Choose one with snapshots=, or solve them in turn with run_series(window=1, rolling=True)."
        )


def _named(axes: Axes, component: str, chosen: Flags | np.bool_ | bool, reason: str = "") -> Iterator[str]:
    if (active := axes.static(component, "active").astype(bool) & chosen).any():
        yield listing(component, axes.names(component)[active]) + (f" ({reason})" if reason else "")


def _extendable(axes: Axes) -> Iterator[str]:
    for component, nominal in CAPACITY.items():
        yield from _named(axes, component, axes.static(component, f"{nominal}_extendable") > 0, "extendable")


def _carried_over(axes: Axes) -> Iterator[str]:
    for component in _CYCLIC:
        yield from _named(axes, component, True)
    for component in COMMITTABLE:
        static = axes.net.c[component].static
        times = [axes.series(component, name) > 1 for name in ("min_up_time", "min_down_time")]
        costs = [axes.series(component, name) != 0 for name in ("start_up_cost", "shut_down_cost")]
        remembers = np.any([*times, *costs], axis=(0, 1)) & (axes.static(component, "committable") > 0)
        yield from _named(axes, component, remembers, "commitment")
        # A limit of 1 on a start-up or a shut-down is none.
        limits = [axes.series(component, name) for name in RAMP_LIMITS]
        ramps = ~np.isnan(limits[0]) | ~np.isnan(limits[1]) | (limits[2] < 1) | (limits[3] < 1)
        yield from _named(axes, component, ramps.any(axis=0), "ramp limit")
        for attribute in static.filter(regex=r"^delay\d*$"):
            yield from _named(axes, component, (axes.series(component, attribute) > 0).any(axis=0), "delay")


def _over_the_horizon(axes: Axes) -> Iterator[str]:
    if len(names := axes.names("GlobalConstraint")):
        yield listing("GlobalConstraint", names)
    sums = [axes.series("Generator", name) for name in ("e_sum_min", "e_sum_max")]
    yield from _named(axes, "Generator", np.isfinite(sums).any(axis=(0, 1)), "energy sum")
    for component in CAPACITY:
        if "maintainable" in axes.net.c[component].static:
            yield from _named(axes, component, axes.static(component, "maintainable") > 0, "maintenance")
