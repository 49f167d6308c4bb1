"""Flows and limits in each limit's own unit, with the time for which it may be reached."""

import math

from pp_switching.core.grid import element_id
from pp_switching.core.limits import NO_OUTAGE
from pp_switching.core.objective import PowerFlow
from pp_switching.core.options import Options
from pp_switching.core.tables import branches_of
from pp_switching.errors import InputError
from pp_switching.operation.names import Names
from pp_switching.operation.security import SecurityCheck
from pp_switching.report.wording import figure
from pp_switching.result import Result

_ENDS = {"line": ("from_bus", "to_bus"), "impedance": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus")}
_ENDS |= {f"trafo3w_{side}": (f"{side}_bus",) * 2 for side in ("hv", "mv", "lv")}
_SAME = 1e-6  # of a rating


class Ratings:
    """A result holds limits in MW or MVA. The network knows which are currents, and how long they last."""

    def __init__(self, result: Result, names: Names, ac_limit: str | None = None) -> None:
        self._result, self._names, self._options = result, names, result.options or Options()
        self._branches, self._permanent = branches_of(result.data), result.data["limit"].to_numpy()
        self._ac_limit = ac_limit or self._options.ac_limit
        self.has_currents = self._names.are_identifiers
        tripped = result.outages.tripped if result.outages else ()
        self._circuits = {(number, lost[0]): count for number, lost, count in tripped if lost and count > 1}

    def _given(self, branch: int, column: str) -> str | None:
        table, label = self._branches[branch]
        is_of_winding = table.startswith("trafo3w_") and not column.endswith("_bus")
        return self._names.column(table, column + table[-3:] * is_of_winding).get(label)

    def _amperes(self, branch: int, power_flow: PowerFlow) -> tuple[float, str] | None:
        """``I = S / (sqrt(3) V)``: the amperes for each MVA at the end with the lower limit, and that end."""
        table = self._branches[branch][0]
        if self._names.are_identifiers:
            is_current = self._given(branch, "permanent_limit_type") == "current"
        else:
            is_current = power_flow.is_ac and table == "line" and bool(self._given(branch, "max_i_ka"))
        if not is_current or self._ac_limit == "power":
            return None
        buses = (int(float(self._given(branch, end) or -1)) for end in _ENDS[table])
        ends = [float(self._names.column("bus", "vn_kv")[bus]) for bus in buses]
        kv = ends[float(self._given(branch, "limit_factor_1") or 1) > 1]
        return 1e3 / (math.sqrt(3) * kv), f" at {kv:g} kV" * (ends[0] != ends[1] or table.startswith("trafo"))

    def _duration(self, step: int, branch: int, limit: float, number: int) -> str:
        permanent = self._permanent[step, branch] * (1 - 1 / self._circuits.get((number, branch), math.inf))
        if limit <= permanent * (1 + _SAME):
            return "permanent"
        factor, seconds = (
            float(self._given(branch, name) or 0) for name in ("emergency_rating", "temporary_limit_s")
        )
        if self._names.are_identifiers and seconds and math.isclose(limit, factor * permanent, rel_tol=_SAME):
            return f"for {seconds / 60:g} min" if seconds >= 60 else f"for {seconds:g} s"
        may_stay = self._options.tolerate_existing is not None or self._options.monitored is not None
        return "as allowed in this run" if may_stay else "temporary"

    def words(self, step: int, branch: int, sizes: list[float], number: int, power_flow: PowerFlow) -> str:
        """``1,204 of 1,100 A, for 20 min``, from a flow and a limit, or from the limit alone."""
        if (amperes := self._amperes(branch, power_flow)) is None:
            text = f"{' of '.join(map(figure, sizes))} {power_flow.rating_unit}"
        else:
            text = f"{' of '.join(figure(size * amperes[0], 0) for size in sizes)} A{amperes[1]}"
        return f"{text}, {self._duration(step, branch, sizes[-1], number)}"

    def of_check(self, check: SecurityCheck) -> list[str]:
        """The limit of each of its violations."""
        indexes, rows = self._result.data.indexes, check.violations
        steps = [indexes["snapshot"].get_loc(label) for label in rows["snapshot"]]
        places = indexes["branch"].get_indexer([one and element_id(one) for one in rows["branch"]])
        return [
            "n/a" if branch < 0 else self.words(step, branch, [limit], NO_OUTAGE, check.power_flow)
            for step, branch, limit in zip(steps, places, rows["limit"], strict=True)
        ]


def require_own_network(result: Result, names: Names) -> None:
    """The names of another network would look right and be wrong."""
    for bus, name in zip(
        *(result.data[coordinate].to_numpy().tolist() for coordinate in ("bus", "bus_name")), strict=True
    ):
        if (names.name(("bus", bus)) or str(bus)) != name:
            raise InputError(
                f"net is not the network of this result, as it has no bus {bus!r} named {name!r}. Pass the "
                "network that was solved, or leave net out."
            )
