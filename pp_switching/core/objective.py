"""What a run minimises, and in which power flow.

Each member is also the string that users pass and read. Store it as ``str(member)``, so that files and
networks open without this package.
"""

from enum import StrEnum


class PowerFlow(StrEnum):
    """The model that flows, limits and prices come from."""

    DC = "dc"
    AC = "ac"

    __repr__ = str.__repr__

    @property
    def is_ac(self) -> bool:
        """Whether there are voltages, reactive power and true losses."""
        return self is PowerFlow.AC

    @property
    def rating_unit(self) -> str:
        return "MVA" if self.is_ac else "MW"

    @property
    def rated_variable(self) -> str:
        """The variable of `Result.data` that a rating limits."""
        return "loading" if self.is_ac else "flow"

    @property
    def description(self) -> str:
        return "AC" if self.is_ac else 'DC, without voltages; power_flow="ac" gives savings that hold in AC'


class Objective(StrEnum):
    """What `Result.cost` measures."""

    COST = "cost"
    REDISPATCH = "redispatch"
    OVERLOAD = "overload"
    MARGIN = "margin"

    __repr__ = str.__repr__

    @property
    def fixed_dispatch(self) -> bool:
        """Whether every unit stays at its set-point, whatever its limits."""
        return self in (Objective.OVERLOAD, Objective.MARGIN)

    @property
    def is_margin(self) -> bool:
        """Whether only the largest excess over a rating counts, which is negative where all have room."""
        return self is Objective.MARGIN

    @property
    def has_prices(self) -> bool:
        """Whether it is money, so that its duals are prices."""
        return not self.fixed_dispatch

    @property
    def settles_market(self) -> bool:
        """Whether units are dispatched by their costs and paid nodal prices."""
        return self is Objective.COST

    @property
    def uses_set_points(self) -> bool:
        """Whether the dispatch starts from the units' set-points."""
        return not self.settles_market

    @property
    def pays_redispatch(self) -> bool:
        """Whether the operator pays units, as they bid, for leaving their set-points."""
        return self is Objective.REDISPATCH

    @property
    def measure(self) -> str:
        """What it is called in a sentence."""
        return {"redispatch": "cost of redispatch", "margin": "largest excess"}.get(self, self.value)

    @property
    def label(self) -> str:
        """The same in one word, for a summary."""
        return "excess" if self.is_margin else self.value

    def unit(self, power_flow: PowerFlow) -> str:
        """Of its value in one snapshot; empty for money."""
        return "" if self.has_prices else power_flow.rating_unit
