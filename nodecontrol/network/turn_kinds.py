"""Whether a movement goes straight on or turns, and the name of a signal's place."""

import math
import re

from nodecontrol.network.parts import Move
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal

_LABEL = re.compile(r"(?:[NSEW]B|[NS][EW])([ULTR])2?")
_STRAIGHT_DEGREES = 40


def turn_kinds(scenario: Scenario) -> dict[Move, str]:
    """Return U, L, T or R for each signalled movement whose label or geometry tells it."""
    labels, found = {own.move: own.label for own in scenario.movements}, {}
    for move in (move for signal in scenario.signals for move in signal.moves):
        if label := _LABEL.fullmatch(labels.get(move, "")):
            found[move] = label[1]
        elif None not in (headings := [heading(scenario, name) for name in move]):
            left = ((headings[1] or 0) - (headings[0] or 0) + 180) % 360 - 180
            found[move] = "T" if abs(left) < _STRAIGHT_DEGREES else "U" if abs(left) > 170 else "RL"[left > 0]
    return found


def heading(scenario: Scenario, *links: str) -> float | None:
    """Return the degrees anticlockwise from east in which some links lead, if their places are known."""
    graph = scenario.graph
    start, end = (
        scenario.nodes.get(n) for n in (graph.link[links[0]].from_node, graph.link[links[-1]].to_node)
    )
    if start is None or end is None or start == end:
        return None
    return math.degrees(math.atan2(end[1] - start[1], end[0] - start[0]))


def bound(scenario: Scenario, *links: str) -> str:
    """Return the nearest of ``EB``, ``NB``, ``WB`` and ``SB``, or nothing if their places are not known."""
    degrees = heading(scenario, *links)
    return "" if degrees is None else ("EB", "NB", "WB", "SB")[round(degrees / 90) % 4]


def streets_at(scenario: Scenario, signal: Signal) -> list[str]:
    links = (scenario.graph.link[source] for source, _ in signal.moves)
    return list(dict.fromkeys(link.street for link in sorted(links, key=lambda k: -k.lanes) if link.street))
