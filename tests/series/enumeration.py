"""A four-bus day, and its optimum by trying every topology and commitment. Uses none of the package."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

BUSES = "abcd"
LINES = {"ab": (10.0, 110.0), "bc": (10.0, 70.0), "cd": (10.0, 70.0), "ad": (10.0, 60.0), "ac": (10.0, 50.0)}
"""Reactance in ohm at 100 kV, and rating."""
CHOICES = (frozenset(), frozenset({"ac"}), frozenset({"bc"}), frozenset({"ac", "bc"}))
SWITCHABLE = [("Line", "ac"), ("Line", "bc")]
GENERATORS = {"cheap": ("a", 400.0, 10.0), "mid": ("c", 60.0, 30.0), "dear": ("d", 300.0, 70.0)}
LOADS = {"b": (50, 60, 110, 30), "c": (10, 90, 30, 100), "d": (110, 0, 80, 50)}
WEIGHTS = (1.0, 2.0, 1.0, 1.0)
HOURS = len(WEIGHTS)
RAMP_MW = 25.0
LEAST_MW, START_UP, SHUT_DOWN, STAND_BY, MIN_UP = 24.0, 150.0, 20.0, 35.0, 3
BATTERY_MW, BATTERY_MWH, BATTERY_START, CHARGING, KEPT = 15.0, 30.0, 10.0, 0.9, 0.98


@dataclass(frozen=True)
class Day:
    storage: bool = False  # a battery at d
    commitment: bool = False  # of the unit "mid"
    ramps: bool = False  # of the unit "cheap"

    def network(self):
        import pypsa

        n = pypsa.Network()
        n.set_snapshots(range(HOURS))
        n.snapshot_weightings.loc[:, :] = np.array(WEIGHTS)[:, None]
        n.add("Carrier", "AC")
        n.add("Bus", list(BUSES), v_nom=100.0)
        for name, (x, rating) in LINES.items():
            n.add("Line", name, bus0=name[0], bus1=name[1], x=x, r=0.1, s_nom=rating)
        for bus, load in LOADS.items():
            n.add("Load", bus, bus=bus, p_set=np.array(load, dtype=float))
        for name, (bus, capacity, price) in GENERATORS.items():
            more = {}
            if self.ramps and name == "cheap":
                more = {"ramp_limit_up": RAMP_MW / capacity, "ramp_limit_down": RAMP_MW / capacity}
            if self.commitment and name == "mid":
                more = {"committable": True, "p_min_pu": LEAST_MW / capacity, "min_up_time": MIN_UP}
                more |= {"start_up_cost": START_UP, "shut_down_cost": SHUT_DOWN, "stand_by_cost": STAND_BY}
                more |= {"up_time_before": 0, "down_time_before": 5}
            n.add("Generator", name, bus=bus, p_nom=capacity, marginal_cost=price, **more)
        if self.storage:
            size = {"p_nom": BATTERY_MW, "max_hours": BATTERY_MWH / BATTERY_MW}
            losses = {"efficiency_store": CHARGING, "standing_loss": 1 - KEPT}
            n.add("StorageUnit", "battery", bus="d", state_of_charge_initial=BATTERY_START, **size, **losses)
        return n

    @functools.cache  # noqa: B019
    def cost(self, schedule):
        """The least cost with these sets of lines open, hour by hour."""
        return min(self._dispatch(schedule, running) for running in self._commitments())

    def best(self, shared=False, change_cost=0.0, switching_cost=0.0, initial_open=(), **rules):
        """The least cost plus charges."""
        initial = frozenset(name for _, name in initial_open)
        schedules = [(c,) * HOURS for c in CHOICES] if shared else itertools.product(CHOICES, repeat=HOURS)
        return min(
            self.cost(schedule)
            + change_cost * len(changes(schedule, initial))
            + switching_cost * len(frozenset().union(*schedule))
            for schedule in schedules
            if obeys(schedule, initial, **rules)
        )

    def _commitments(self):
        if not self.commitment:
            return [(1,) * HOURS]
        return [
            running
            for running in itertools.product((0, 1), repeat=HOURS)
            if all(all(running[t : t + MIN_UP]) for t in np.flatnonzero(np.diff((0, *running)) > 0))
        ]

    def _dispatch(self, schedule, running):
        names = [*GENERATORS, "charge", "discharge", "level", *BUSES]
        column = {key: i for i, key in enumerate(itertools.product(range(HOURS), names))}
        price, bounds = np.zeros(len(column)), [(None, None)] * len(column)
        equal, below = [], []

        def term(t, name):
            return np.eye(1, len(column), column[t, name])[0]

        for t, weight in enumerate(WEIGHTS):
            into = {bus: np.zeros(len(column)) for bus in BUSES}
            for name, (bus, capacity, cost) in GENERATORS.items():
                is_committed = self.commitment and name == "mid"
                limits = (LEAST_MW * running[t], capacity * running[t]) if is_committed else (0, capacity)
                bounds[column[t, name]], price[column[t, name]] = limits, weight * cost
                into[bus] += term(t, name)
            for name, (x, rating) in LINES.items():
                if name not in schedule[t]:
                    flow = (term(t, name[0]) - term(t, name[1])) / x
                    into[name[0]] -= flow
                    into[name[1]] += flow
                    below += [(flow, rating), (-flow, rating)]
            bounds[column[t, "charge"]] = bounds[column[t, "discharge"]] = (0, BATTERY_MW * self.storage)
            bounds[column[t, "level"]] = (0, BATTERY_MWH)
            into["d"] += term(t, "discharge") - term(t, "charge")
            gained = term(t, "level") - weight * (CHARGING * term(t, "charge") - term(t, "discharge"))
            equal.append((gained - KEPT**weight * term(t - 1, "level"), 0) if t else (gained, BATTERY_START))
            equal += [(into[bus], LOADS[bus][t] if bus in LOADS else 0) for bus in BUSES]
            if self.ramps and t:
                rise = term(t, "cheap") - term(t - 1, "cheap")
                below += [(rise, RAMP_MW), (-rise, RAMP_MW)]
        solved = linprog(price, *zip(*below, strict=True), *zip(*equal, strict=True), bounds)
        if solved.status:
            return np.inf
        return solved.fun + (commitment_cost(running) if self.commitment else 0.0)


def commitment_cost(running):
    steps = np.diff((0, *running))
    return START_UP * (steps > 0).sum() + SHUT_DOWN * (steps < 0).sum() + STAND_BY * np.dot(WEIGHTS, running)


def changes(schedule, initial=frozenset()):
    """(hour, line) of each change of state."""
    pairs = itertools.pairwise((initial, *schedule))
    return [(hour, line) for hour, (before, after) in enumerate(pairs) for line in before ^ after]


def obeys(schedule, initial=frozenset(), max_changes=np.inf, min_duration=1, max_open=np.inf):
    made = changes(schedule, initial)
    too_soon = any(
        line == other and 0 < later - hour < min_duration for hour, line in made for later, other in made
    )
    return len(made) <= max_changes and not too_soon and max(map(len, schedule)) <= max_open


def schedule_of(status):
    """From a table of statuses by hour and line."""
    return tuple(frozenset(name[-2:] for name in row.index[row == 0]) for _, row in status.iterrows())
