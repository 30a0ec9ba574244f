"""A scenario's lane groups, movements and budgets, numbered as every engine needs them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nodecontrol.engine.budgets import budgets
from nodecontrol.engine.link_sums import LinkSums
from nodecontrol.network.lane_groups import Group, lane_groups
from nodecontrol.network.parts import Move
from nodecontrol.network.scenario import Scenario
from nodecontrol.node.layout import NodeShape


class Wiring:
    """Its *links* are the lane groups, in the order of their junctions, then those that end the network."""

    def __init__(self, scenario: Scenario, metered: Sequence[str] = ()) -> None:
        lanes = lane_groups(scenario)
        at_node: dict[str, list[Group]] = defaultdict(list)
        for group in lanes.groups:
            if group.splits.targets:
                at_node[group.link.to_node].append(group)
        sinks = [group for group in lanes.groups if not group.splits.targets]

        self.scenario, self.metered, self._at_node = scenario, tuple(metered), at_node
        self.groups = [group for inputs in at_node.values() for group in inputs] + sinks
        self.links = [group.link for group in self.groups]
        self.index = {link.name: k for k, link in enumerate(self.links)}
        self.moves: list[Move] = [(g.link.name, t) for g in self.groups for t in g.splits.targets or [""]]
        self.move_index = {move: m for m, move in enumerate(self.moves)}
        self.parts = lanes.parts
        self.ends: dict[str, list[int]] = defaultdict(list)  # where a scenario's link reaches its junction
        self.groups_of: dict[str, list[int]] = defaultdict(list)
        for k, group in enumerate(self.groups):
            self.groups_of[group.owner].append(k)
            if group.at_end:
                self.ends[group.owner].append(k)
        self.sources = [link.name for link in scenario.links if not scenario.graph.previous(link.name)]
        self.pce = np.array([vehicle_class.pce for vehicle_class in scenario.classes], dtype=float)
        self.budgets = budgets(scenario, lanes, metered)
        self.notes = list(lanes.notes)

    @property
    def classes(self) -> int:
        return len(self.pce)

    @cached_property
    def link_sums(self) -> LinkSums:
        return LinkSums(self.scenario, self.groups)

    @cached_property
    def default_priorities(self) -> NDArray[np.float64]:
        owners = self.scenario.graph.link
        return np.array(
            [(owners[g.owner] if g.at_end else g.link).default_priority_vph * g.share for g in self.groups],
            dtype=float,
        )

    def end_shares(self, names: Sequence[str]) -> tuple[list[int], list[int], NDArray[np.float64]]:
        """Return the groups that end these links, the position of each one's link, and its share of that."""
        links = [k for name in names for k in self.ends[name]]
        owners = [n for n, name in enumerate(names) for _ in self.ends[name]]
        return links, owners, np.array([self.groups[k].share for k in links], dtype=float)

    def queue_members(self, names: Sequence[str]) -> NDArray[np.float64]:
        """Return, by link and name, 1 where the link holds part of that queue."""
        approaches = [set(self.scenario.graph.approach(name)) for name in names]
        return np.array([[group.owner in own for own in approaches] for group in self.groups], dtype=float)

    def junctions(self, step_s: float) -> tuple[list[NodeShape], NDArray[np.int64], NDArray[np.int64]]:
        """Return the junctions, and where each link's supply and each budget stands among their limits.

        The place is -1 for one that no junction reads.
        """
        own_budgets = defaultdict(list)
        for r, budget in enumerate(self.budgets):
            if budget.weights:
                own_budgets[self.links[self.index[next(iter(budget.weights))[0]]].to_node].append(r)
        supply_limit, resource_limit = np.full(len(self.links), -1), np.full(len(self.budgets), -1)
        shapes, limits = [], 0
        for node, inputs in self._at_node.items():
            moves = [(group.link.name, target) for group in inputs for target in group.splits.targets]
            local = {move: m for m, move in enumerate(moves)}
            outputs = defaultdict(list)
            for move, m in local.items():
                outputs[self.index[move[1]]].append((m, 1.0))
            # A budget is a rate, so it is spent by the flow of a step over the step's length.
            shared = [
                [(local[move], w / step_s) for move, w in self.budgets[r].weights.items()]
                for r in own_budgets[node]
            ]
            supply_limit[list(outputs)] = limits + np.arange(len(outputs))
            resource_limit[own_budgets[node]] = limits + len(outputs) + np.arange(len(shared))
            limits += len(outputs) + len(shared)
            counts = [len(group.splits.targets) for group in inputs]
            shapes.append(NodeShape(counts, [*outputs.values(), *shared], [g.intervals for g in inputs]))
        return shapes, supply_limit, resource_limit
