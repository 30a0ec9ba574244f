"""A scenario and a plan laid out in arrays for simulation from event to event."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from nodecontrol._compiled import Floats, Indices, indices, starts
from nodecontrol.engine.controls import budget_table, priority_table
from nodecontrol.engine.exact.layout import NONE, Changes, Inputs, Network
from nodecontrol.engine.exact.obstacles import NoExactSolutionError, find_obstacles
from nodecontrol.engine.exact.profile_kernel import Road
from nodecontrol.engine.schedule import arrival_table, incident_table, split_table
from nodecontrol.engine.wiring import Wiring
from nodecontrol.network.lane_groups import Group
from nodecontrol.network.plan import Plan, with_timings
from nodecontrol.network.scenario import Scenario
from nodecontrol.node.layout import NodeShape, lay_out


class ExactModel(Wiring):
    """Each link that ends the network gets a node without limits, and each origin a node into its link."""

    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        super().__init__(with_timings(scenario, plan), list(plan.rates_vph))
        if found := find_obstacles(self, plan):
            raise NoExactSolutionError(*found)
        self.plan = plan
        self.roads = [_road(group) for group in self.groups]
        self.fed = indices([self.index[name] for name in self.sources])  # by origin
        times, arrivals = arrival_table(scenario, self.sources)
        self.arrival_times, self.arrivals = times - scenario.start, arrivals * self.pce

        shapes, supply_limit, resource_limit = self.junctions(1.0)
        supply_limit[self.fed] = sum(len(shape.limits) for shape in shapes) + np.arange(len(self.fed))
        shapes += [NodeShape([1], [], [None])] * sum(not group.splits.targets for group in self.groups)
        shapes += [NodeShape([1], [[(0, 1.0)]], [None])] * len(self.fed)
        self.layout = lay_out(shapes)
        self.node_count = len(shapes)
        self._end_node = _owners(self.layout.input_start)
        # The place -1, of a limit that no node reads, finds the entry that is added here.
        limit_node = np.append(_owners(self.layout.limit_start), np.uint32(NONE))
        self._start_node, self._resource_node = limit_node[supply_limit], limit_node[resource_limit]
        self.network = self._network(
            *(_inverse(p, len(limit_node) - 1) for p in (supply_limit, resource_limit))
        )

    def _network(self, limit_link: Indices, limit_resource: Indices) -> Network:
        length, capacity, free, wave, jam = np.array([road[:5] for road in self.roads]).T
        origins = len(self.fed)
        start_node = np.pad(self._start_node, (0, origins), constant_values=NONE)
        headways = [h for group in self.groups for h in group.headways or (1.0,)]
        return Network(
            capacity=np.append(capacity, capacity[self.fed]),
            storage=np.pad(jam * length, (0, origins)),
            lag=np.pad(np.column_stack([length / free, length / wave]).ravel(), (0, 2 * origins)),
            reader=np.column_stack([self._end_node, start_node]).ravel(),
            headway=np.array(headways + [1.0] * origins),
            limit_link=limit_link,
            limit_resource=limit_resource,
            window_start=starts([len(budget.windows) for budget in self.budgets]),
            window=self._windows(),
        )

    def _windows(self) -> Floats:
        signals = {signal.name: (signal.timing, signal.cycle_s) for signal in self.scenario.signals}
        rows = []
        for budget in self.budgets:
            for window in budget.windows:
                timing, cycle = signals[budget.name]
                start, end = (edge @ [*timing.greens_s, 1.0] for edge in (window.start, window.end))
                rows.append(((timing.offset_s - self.scenario.start) % cycle + start, end - start, cycle))
        return np.array(rows, dtype=float).reshape(-1, 3)

    def inputs(self) -> tuple[Inputs, Changes]:
        """Return the inputs at the start, and all their changes."""
        scenario, origins, ends = self.scenario, len(self.fed), self._end_node
        move_node = np.repeat(ends[self.layout.move_input], self.classes)
        defaults = np.array([budget.rate for budget in self.budgets], dtype=float)
        # Each table, the entries of 1 that it needs for the origins, and the nodes that read each column.
        tables: Sequence[tuple[tuple[Floats, Floats], int, Sequence[Indices]]] = (
            (split_table(scenario, self.groups), origins * self.classes, [move_node]),
            (incident_table(scenario, self.groups), origins, [ends, self._start_node]),
            (priority_table(self, self.plan, self.default_priorities), origins, [ends]),
            (budget_table(self, self.plan, defaults), 0, [self._resource_node]),
        )
        firsts: list[Floats] = []
        found = [np.array([[np.inf], [0], [0], [0]])]
        for (times, table), padding, readers in tables:
            row, column = np.nonzero(table[1:] != table[:-1])
            time, place = times[row + 1] - scenario.start, sum(map(len, firsts)) + column
            found += [np.array([time, place, table[row + 1, column], node[column]]) for node in readers]
            firsts.append(np.append(table[0], np.ones(padding)))
        changes = np.hstack(found)
        changes = changes[:, changes[3] != NONE]
        time, place, value, node = np.ascontiguousarray(changes[:, changes[0].argsort(kind="stable")])
        values = np.concatenate(firsts)
        split, share, priority, budget = np.split(values, np.cumsum([len(first) for first in firsts])[:-1])
        return (
            Inputs(split.reshape(-1, self.classes), share, priority, budget, values),
            Changes(time, indices(place), value, indices(node)),
        )


def _road(group: Group) -> Road:
    link = group.link
    capacity, free, wave, jam = link.diagram
    initial = min(link.initial_density_vpkmpl * link.lanes / 1000, jam)
    # A saturation flow above the capacity is not bound by the flat top.
    flat = bool(capacity / free < initial < jam - capacity / wave and min(group.headways, default=1) >= 1)
    return Road(float(link.length_m), capacity, free, wave, jam, initial, flat)


def _owners(start: Indices) -> Indices:
    return indices(np.repeat(np.arange(len(start) - 1), np.diff(start)))


def _inverse(places: NDArray[np.int64], count: int) -> Indices:
    """Return the item that stands at each place."""
    items = np.full(count, NONE, np.uint32)
    items[places[places >= 0]] = np.flatnonzero(places >= 0)
    return items
