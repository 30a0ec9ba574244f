"""Sums by lane group, turned into measures of the scenario's own links and movements."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.engine.result import Measures, add_up
from nodecontrol.network.lane_groups import Group
from nodecontrol.network.parts import Move
from nodecontrol.network.scenario import Scenario


class LinkSums:
    """Which link each lane group belongs to, and which movement each of its turns."""

    def __init__(self, scenario: Scenario, groups: Sequence[Group]) -> None:
        position = {link.name: k for k, link in enumerate(scenario.links)}
        turns = [(k, target) for k, group in enumerate(groups) for target in group.splits.targets or [""]]
        parts: dict[Move, list[int]] = defaultdict(list)
        for m, (k, target) in enumerate(turns):
            if target and groups[k].at_end:
                parts[groups[k].owner, target].append(m)
        self._links = len(position)
        self._owner = np.array([position[group.owner] for group in groups])
        self._at_end = np.array([group.at_end for group in groups])
        self._source = np.array([k for k, _ in turns])
        self._moves = sorted(parts, key=lambda move: (position[move[0]], position[move[1]]))
        # What belongs to no link or movement is added to one past the last, and dropped.
        self._link_left = np.where(self._at_end, self._owner, self._links)[self._source]
        self._move = np.full(len(turns), len(parts))
        for k, move in enumerate(self._moves):
            self._move[parts[move]] = k

    def __call__(
        self, delay_s: Floats, free_s: Floats, max_queue: Floats, moved: Floats, stops: Floats
    ) -> Measures:
        """Add up the groups of each link.

        ``moved`` has each group's turns in order, and one for a group that ends the network. A movement
        takes its share, by flow, of the delay of each group that it uses and of the trunk ahead of them.
        """
        owner, source, at_end, links = self._owner, self._source, self._at_end, self._links
        flow = moved.sum(axis=(0, 2)) + 1e-12  # a lane that never moves still has its delay shared out
        of_group = flow / np.bincount(source, flow)[source]
        of_link = flow / np.bincount(owner[source], flow * at_end[source], links)[owner[source]]

        def by_move(values: Floats, share: Floats | float) -> Floats:
            trunk = np.bincount(owner, values * ~at_end, links)[owner[source]]
            own = values[source] * share + trunk * of_link
            return np.bincount(self._move, own, len(self._moves) + 1)[:-1].astype(float)

        return Measures(
            delay_s=add_up(delay_s, owner, links),
            free_s=add_up(free_s, owner, links),
            left=add_up(moved, self._link_left, links + 1)[:, :-1],
            max_queue=add_up(max_queue, owner, links),
            stops=add_up(stops, owner, links),
            moves=self._moves,
            moved=add_up(moved, self._move, len(self._moves) + 1)[:, :-1],
            move_delay_s=by_move(delay_s.sum(axis=(0, 2)), of_group),
            move_max_queue=by_move(max_queue.max(axis=0), 1.0),
        )
