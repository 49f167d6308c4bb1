"""The flows after a contingency and further actions, and the catalogue's entries ranked from there.

Flows are complex where they come from an AC power flow: the update then moves the Mvar as it does the MW.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pp_switching.contingency.actions import PER_DEGREE
from pp_switching.contingency.analysis import spans
from pp_switching.contingency.catalogue import Catalogue, Claim, Step, claims
from pp_switching.contingency.columns import Columns, Linear
from pp_switching.contingency.losses import Losses, row_of
from pp_switching.contingency.update import ISLANDING, pivot
from pp_switching.core.grid import Flags, Floats, Ints
from pp_switching.core.topology import Action
from pp_switching.network.graph import Graph
from pp_switching.network.stations import FEWEST_BRANCHES, Station

Numbers = NDArray[Any]  # real or complex
SAME = 1e-6  # MW of overload
_RANKED, _JUDGED, _WATCHED = 3000, 16, 12  # entries on a few branches, entries on all, and branches at a time
_ROUNDS = 40
_UNMOVED = 1e-7  # MW per degree


class Goal(NamedTuple):
    """(K,) arrays. The overload is ``sum of weight * max(|flow| - limit, 0)``."""

    limit: Floats
    weight: Floats
    rating: Floats  # of which the highest loading is a share

    def judge(self, flow: Numbers, branches: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The overload and the highest loading of (..., branches) flows."""
        size = np.abs(flow)
        overload = np.maximum(size - self.limit[branches], 0.0) @ self.weight[branches]
        return overload, (size / self.rating[branches]).max(axis=-1, initial=0.0)


class Candidate(NamedTuple):
    """They sort with the best first."""

    overload: float  # rounded to `SAME`
    operations: float
    loading: float
    place: int
    step: Step


class _Update(NamedTuple):
    """L columns that have been taken, turned so that their coupling is diagonal."""

    support: Ints
    values: Floats  # (L, s)
    offset: Floats
    response: Floats  # (L, size) u
    slope: Floats


@dataclass(frozen=True, eq=False)
class State:
    """One topology with its flows. `intact`, `after_outage` and `after` make them, in this order."""

    catalogue: Catalogue
    z: Numbers  # see `contingency.columns`
    used: frozenset[Claim] = frozenset()
    updates: tuple[_Update, ...] = ()
    earlier: "State | None" = None  # with all updates but the last
    loss: tuple[Losses, int] | None = None
    islanded: int = 0  # how many parts the last update has cut off

    @classmethod
    def intact(cls, catalogue: Catalogue, injection: Floats) -> "State":
        """By the DC power flow of the (P,) MW."""
        linear = catalogue.linear
        bays = [(one,) for one in linear.equipment.taken if one.kind in ("split", "move")]
        used = frozenset().union(*(claims(linear.equipment, step)[0] for step in bays))
        return cls(catalogue, linear.power_flow(injection), used)

    @property
    def flow(self) -> Numbers:
        """(K,)"""
        return self.z[: len(self.catalogue.linear.grid.branches)]

    @property
    def injection(self) -> Floats:
        """(P,) MW"""
        return self.z[self.catalogue.linear.size :].real

    @property
    def lost(self) -> list[int]:
        """The branches that the outage takes, wholly or in part."""
        return sorted(at for what, at in self.used if what == "circuit")

    def after_outage(self, losses: Losses, number: int) -> "State":
        """The `losses` are those of the catalogue's topology."""
        linear, rows = self.catalogue.linear, slice(*losses.branches.indptr[number : number + 2])
        branches, shares = losses.branches.indices[rows], losses.branches.data[rows]
        if linear.factors.base.in_loop[branches].any():
            return self._without_looped(branches).after_outage(losses, number)
        used = {("supply", node) for node in row_of(losses.cut_off, number).tolist()}
        parts, state = [], replace(self, loss=(losses, number))
        for branch, share in zip(branches.tolist(), shares.tolist(), strict=True):
            used |= {("circuit", branch)} | ({("status", branch)} if share == 1 else set())
            left = linear.grid.susceptance[[branch]] * (1 - share) if share < 1 else None
            if linear.factors.closed[branch]:
                parts.append(
                    linear.opening(branch) if left is None else linear.retuning(branch, np.zeros(1), left)
                )
        if len(row_of(losses.ports, number)):
            state = state.redispatched(state._balanced(self.injection) - self.injection)
        state = replace(state, used=self.used | used)
        return state._updated(Columns.together(parts)) if parts else state

    def _without_looped(self, branches: Ints) -> "State":
        """A coupler in a loop of couplers has no column, so its loss takes a catalogue of its own."""
        linear = self.catalogue.linear
        lost = Action(int(branches[linear.factors.base.in_loop[branches]][0]), "open")
        linear = Linear(linear.equipment.after(frozenset({lost})))
        return State.intact(Catalogue(linear, *self.catalogue.offered), self.injection)

    def _balanced(self, injection: Floats) -> Floats:
        assert self.loss is not None
        linear, (losses, number) = self.catalogue.linear, self.loss
        return losses.injection_after(np.array([number]), injection, linear.island[linear.port_node])[0]

    def redispatched(self, change: Floats) -> "State":
        """With (P,) more MW, which balance each island."""
        more, size = self.catalogue.linear.power_flow(change, shifted=False), self.catalogue.linear.size
        for update in self.updates:
            more[:size] -= (update.values @ more[update.support] / update.slope) @ update.response
        return replace(self, z=self.z + more)

    def after(self, steps: Sequence[Step]) -> "State":
        """Exactly, in DC. Where it has `islanded` a load or a unit, its flows mean nothing."""
        linear = self.catalogue.linear
        used = self.used.union(*(claims(linear.equipment, step)[0] for step in steps))
        return self._updated(linear.columns(action for step in steps for action in step), used)

    def holds_together(self, steps: Sequence[Step], new_bridges: bool) -> bool:
        """Of a state `after` those steps. Only the middle of a tee may go dead, with all its legs."""
        if not self.islanded and new_bridges:
            return True
        assert self.earlier is not None
        before, was_closed, _ = self.earlier._graph([])
        graph, closed, port_node = self.earlier._graph([action for step in steps for action in step])
        legs = [one.position for step in steps if len(step) > 1 for one in step if one.kind == "open"]
        ends = np.array([graph.from_node, graph.to_node])
        if (
            len(np.setdiff1d(ends[:, legs][:, was_closed[legs]], np.append(ends[:, closed], port_node)))
            < self.islanded
        ):
            return False
        return new_bridges or not (graph.bridges(closed) & was_closed & ~before.bridges(was_closed)).any()

    def _graph(self, actions: list[Action]) -> tuple[Graph, Flags, Ints]:
        """After the outage and these actions: the graph, its closed branches and the nodes of the ports."""
        equipment = self.catalogue.linear.equipment
        grid, port_node = equipment.switched(actions)
        closed = grid.closed & grid.present[equipment.snapshot]
        closed[[at for at in self.lost if ("status", at) in self.used]] = False
        return Graph(grid.node_count, grid.from_node, grid.to_node), closed, port_node

    def _updated(self, columns: Columns, used: frozenset[Claim] | None = None) -> "State":
        support, (values,), (diagonal,), (offset,) = columns
        size, response = self.catalogue.linear.size, self.respond(support, values)
        inside = support < size
        slope, turn = np.linalg.eigh(response[:, support[inside]] @ values[:, inside].T + np.diag(diagonal))
        turn, slope = turn.T[kept := np.abs(slope) >= ISLANDING], slope[kept]
        update, z = _Update(support, turn @ values, turn @ offset, turn @ response, slope), self.z.copy()
        z[:size] -= ((update.values @ z[support] + update.offset) / slope) @ update.response
        updates, islanded = (*self.updates, update), int((~kept).sum())
        return replace(self, z=z, used=used or self.used, updates=updates, earlier=self, islanded=islanded)

    def respond(self, support: Ints, values: Floats) -> Floats:
        """`Linear.respond` in this topology."""
        response = self.catalogue.linear.respond(support, values)
        inside = support < self.catalogue.linear.size
        for update in self.updates:
            response -= (
                values[:, inside] @ update.response[:, support[inside]].T / update.slope
            ) @ update.response
        return response

    def per_port(self, branches: Ints) -> Floats:
        """(R, P) the PTDF of this topology."""
        linear, rows = self.catalogue.linear, 1.0 * (np.arange(len(self.z)) == branches[:, None])
        for update in reversed(self.updates):
            rows[:, update.support] -= (
                rows[:, : linear.size] @ update.response.T / update.slope
            ) @ update.values
        return linear.by_port(rows)

    def per_degree(self, branch: int) -> Floats:
        """(K,) MW for one more degree of that branch's phase shift."""
        return -np.radians(self.respond(np.array([branch]), np.ones((1, 1)))[0, : len(self.flow)])

    def low_rank(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """R, the weights of `Linear.in_flows` and a constant: at any dispatch, its DC flows are ``f + t R``.

        Here f are the flows before the contingency, and the (r,) amounts t are the weighted sums.
        """
        linear, width = self.catalogue.linear, len(self.z)
        lost = np.zeros(0, dtype=int) if self.loss is None else row_of(self.loss[0].ports, self.loss[1])
        weights, constant = 1.0 * (np.arange(width) == linear.size + lost[:, None]), np.zeros(len(lost))
        made_up = [
            linear.power_flow(self._balanced(one) - one, shifted=False) for one in weights[:, linear.size :]
        ]
        response = np.reshape(made_up, (len(lost), width))
        for update in self.updates:
            through = update.values @ response[:, update.support].T
            read = through @ weights
            read[:, update.support] += update.values
            weights = np.vstack([weights, -read / update.slope[:, None]])
            constant = np.append(constant, -(update.offset + through @ constant) / update.slope)
            response = np.vstack([response, np.zeros((len(read), width))])
            response[len(response) - len(read) :, : linear.size] = update.response
        return response[:, : len(self.flow)].copy(), *linear.in_flows(weights), constant

    def offers(self, steps: Sequence[Step]) -> bool:
        """Whether the catalogue has each, and the outage and the other steps leave what it needs."""
        catalogue, used = self.catalogue, set(self.used)
        equipment, (listed, stations, shifters) = catalogue.linear.equipment, catalogue.offered
        for step in steps:
            (at, kind, _, setting), (uses, needs) = step[0], claims(equipment, step)
            if step in listed:
                is_there = all(map(catalogue.is_possible, step))
            elif kind == "split" and at in stations:
                station = equipment.stations[at]
                is_there = (
                    station.busbars is not None or self._fills_both(station, station.moved(setting)[None])[0]
                )
            else:
                is_there = kind == "tap" and at in shifters
            stays = kind == "tap" and equipment.shifters[at].has_taps and setting == equipment.tap_row(at)
            if not is_there or not used.isdisjoint(needs) or (stays and len(step) == 1):
                return False
            used |= uses
        return True

    @cached_property
    def couplings(self) -> dict[int, Floats]:
        """`Catalogue.couplings` in this topology: one sparse product for each column that has been taken."""
        if self.earlier is None:
            return self.catalogue.couplings
        catalogue, update, found = self.catalogue, self.updates[-1], {}
        along = self._read(update.response.T)
        for width, coupling in self.earlier.couplings.items():
            shared = along[catalogue.columns_by_width[width]]
            found[width] = coupling - np.einsum("nir,njr->nij", shared / update.slope, shared)
        return found

    def _read(self, vectors: Numbers) -> Numbers:
        """``C' x`` of all columns, for (size or more, ...) x."""
        matrix = self.catalogue.matrix
        padded = np.zeros((matrix.shape[1], *vectors.shape[1:]), dtype=vectors.dtype)
        padded[: len(vectors)] = vectors
        if np.iscomplexobj(padded):
            return matrix @ padded.real + 1j * (matrix @ padded.imag)
        return matrix @ padded

    @cached_property
    def _amounts(self) -> tuple[Numbers, Flags]:
        """t by column, and by entry whether it can be taken."""
        catalogue = self.catalogue
        amounts, usable = -(self._read(self.z) + catalogue.offset), catalogue.is_free(self.used)
        for width, coupling in self.couplings.items():
            columns, entries = catalogue.columns_by_width[width], catalogue.by_width[width]
            if width == 1:
                slope = pivot(coupling[:, 0, 0])
                amounts[columns[:, 0]] /= slope
                usable[entries] &= np.isfinite(slope)
            else:  # `after` tells whether these cut off more than the middle of a tee
                slope, turn = np.linalg.eigh(coupling)
                along = np.einsum("nij,ni->nj", turn, amounts[columns]) / pivot(slope)
                amounts[columns] = np.einsum("nij,nj->ni", turn, along)
        for place in {
            place for what, at in self.used if what == "circuit" for place in catalogue.at_branch[at]
        }:
            position, moved = catalogue.assignments[place]
            there = slice(*catalogue.first_entry[place : place + 2])
            usable[there] &= self._fills_both(catalogue.linear.equipment.stations[position], moved)
        return amounts, usable

    def _fills_both(self, station: Station, moved: Flags) -> Flags:
        """Without switches, each busbar keeps two branches that the outage has left in service."""
        linear, branches = self.catalogue.linear, station.branches
        live = linear.factors.closed[branches] & (linear.ends[0, branches] != linear.ends[1, branches])
        live &= [not {("status", at), ("circuit", at)} <= self.used for at in branches.tolist()]
        count = moved @ np.bincount(station.end_bay, live, len(station.idle))
        return np.minimum(count, live.sum() - count) >= FEWEST_BRANCHES

    def ranked(self, goal: Goal, ceiling: float, room: Ints) -> Iterator[Candidate]:
        """The steps that leave an overload below the `ceiling`, the best first.

        A place is passed over while it has no `room`, which the caller may change on the way. The continuous
        shifters are the last places.
        """
        found = self._best_shifts(goal, ceiling)
        entries = (self._improved(one, goal) for one in self._ranked(goal, ceiling, room))
        return heapq.merge(sorted(found), entries) if len(self.catalogue) else iter(sorted(found))

    def _bounds(self, goal: Goal) -> Floats:
        """By entry. The overload falls by no more than what the overloaded branches shed in sum."""
        flow, (amounts, usable), catalogue = self.flow, self._amounts, self.catalogue
        over = np.flatnonzero(np.abs(flow) > goal.limit)
        direction = goal.weight[over] * np.conj(flow[over]) / np.abs(flow[over])
        real, imaginary = self.respond(over, np.array([direction.real, direction.imag]))
        shed = self._read(real) * amounts.real
        if np.iscomplexobj(flow):
            shed -= self._read(imaginary) * amounts.imag
        bounds = (1 - 1e-12) * goal.judge(flow)[0] + np.add.reduceat(shed, catalogue.first_column[:-1])
        return np.where(usable, np.maximum(bounds, 0.0), np.inf)

    def _ranked(self, goal: Goal, ceiling: float, room: Ints) -> Iterator[Candidate]:
        """All are judged on a few branches, and the best on all. What those overload is then watched too."""
        catalogue, flow, amounts, bounds = self.catalogue, self.flow, self._amounts[0], self._bounds(goal)
        entries = np.flatnonzero(bounds < ceiling)
        if len(entries) > _RANKED:
            merit = bounds[entries] + SAME * catalogue.operations[entries]
            entries = entries[np.argpartition(merit, _RANKED)[:_RANKED]]
        columns, owners = spans(catalogue.first_column, entries)
        matrix = catalogue.matrix[columns][:, : catalogue.linear.size]
        first = np.searchsorted(owners, range(len(entries)))
        overload, operations, place = bounds[entries], catalogue.operations[entries], catalogue.place[entries]
        on_watched, loading = np.zeros((2, len(entries)))
        judged, given = np.zeros((2, len(entries)), bool)
        watched, urgency = np.zeros(len(flow), dtype=bool), np.abs(flow) / np.maximum(goal.limit, SAME)
        for round_number in range(_ROUNDS * bool(len(entries))):
            urgency[watched] = 0.0
            new = np.argsort(-urgency)[: min(_WATCHED, np.count_nonzero(urgency))]
            if len(new):
                change = matrix @ self.respond(new, np.eye(len(new))).T * amounts[columns, None]
                more, highest = goal.judge(flow[new] + np.add.reduceat(change, first), new)
                on_watched, watched[new] = on_watched + more, True
                overload = np.where(judged, overload, np.maximum(overload, on_watched))
                loading = np.where(judged, loading, np.maximum(loading, highest))
            left = np.flatnonzero(~given & (overload < ceiling) & (room[place] > 0))
            rounded = np.round(overload[left] / SAME) * SAME
            order = np.lexsort((~judged[left], loading[left].round(9), operations[left], rounded))
            for at, least in zip(left[order].tolist(), rounded[order].tolist(), strict=True):
                if room[place[at]] > 0 and not judged[at]:
                    break
                if room[place[at]] > 0:
                    given[at] = True
                    yield Candidate(
                        least, operations[at], loading[at], int(place[at]), catalogue.step(entries[at])
                    )
            left = left[order]
            if not len(
                chosen := left[~judged[left] & (room[place[left]] > 0)][: _JUDGED << round_number // 4]
            ):
                return
            chosen_columns, starts, support, values = catalogue.rows(entries[chosen])
            change = self.respond(support, values)[:, : len(flow)] * amounts[chosen_columns, None]
            size = np.abs(flow + np.add.reduceat(change, starts))
            (overload[chosen], loading[chosen]), judged[chosen] = goal.judge(size), True
            urgency = 1.0 * (size > goal.limit).sum(axis=0)
            np.add.at(urgency, (size / goal.rating).argmax(axis=1), 1.0)

    def _improved(self, candidate: Candidate, goal: Goal) -> Candidate:
        """A station with too many splits to list, and no switches: one bay at a time, while that helps."""
        catalogue = self.catalogue
        while candidate.place in catalogue.partly_listed and candidate.overload > 0:
            station = catalogue.linear.equipment.stations[position := candidate.step[0].position]
            moved = station.beside(station.moved(candidate.step[0].setting))
            place = catalogue.splits(position, moved[self._fills_both(station, moved)])
            support, values = place.columns.support, place.columns.values[:, 0]
            response, inside = self.respond(support, values), support < catalogue.linear.size
            slope = pivot((response[:, support[inside]] * values[:, inside]).sum(axis=1))
            change = response[:, : len(self.flow)] * (values @ self.z[support] / slope)[:, None]
            overload, loading = goal.judge(self.flow - change)
            overload[np.isinf(slope)] = np.inf
            if overload.min(initial=np.inf) >= candidate.overload - SAME:
                break
            best = int(overload.argmin())
            least = round(overload[best] / SAME) * SAME
            candidate = Candidate(
                least, place.operations[best], loading[best], candidate.place, place.step(best)
            )
        return candidate

    def _best_shifts(self, goal: Goal, ceiling: float) -> Iterator[Candidate]:
        for place, position in enumerate(self.catalogue.shift_range, len(self.catalogue.places)):
            if self.used.isdisjoint(claims(self.catalogue.linear.equipment, (Action(position, "tap"),))[1]):
                action, flow = self.best_shift(Action(position, "tap"), goal)
                overload, loading = goal.judge(flow)
                if action.setting and overload < ceiling:
                    yield Candidate(
                        round(float(overload) / SAME) * SAME, 1.0, float(loading), place, (action,)
                    )

    def best_shift(self, taken: Action, goal: Goal) -> tuple[Action, Numbers]:
        """In place of the setting that a continuous shifter has, the nearest best one, and its flows.

        A branch's overload is half the sum of the distances of its flow from both limits, less a constant. So
        the best shift is a weighted median of those at which a flow meets a limit.
        """
        linear, flow = self.catalogue.linear, self.flow
        per_degree = self.per_degree(linear.equipment.shifters[taken.position].branches[0])
        now = shift = taken.setting / PER_DEGREE
        if (moved := np.isfinite(goal.limit) & (np.abs(per_degree) > _UNMOVED)).any():
            limit = np.sqrt(np.maximum(goal.limit**2 - flow.imag**2, 0.0))[moved]
            meets = now + ((np.outer([-1, 1], limit) - flow.real[moved]) / per_degree[moved]).ravel()
            order = np.argsort(meets)
            weight = np.cumsum(np.tile(np.abs(per_degree * goal.weight)[moved], 2)[order])
            medians = np.searchsorted(
                weight, weight[-1] / 2 + np.array([-0.5, 0.5]) * (_UNMOVED + 1e-14 * weight[-1])
            )
            shift = float(np.clip(0.0, *meets[order][np.minimum(medians, len(order) - 1)]))
        shift = float(np.clip(shift, *self.catalogue.shift_range[taken.position]))
        return taken._replace(setting=round(shift * PER_DEGREE)), flow + (shift - now) * per_degree
