"""The arrays that the event kernels take. Units are passenger-car equivalents, and seconds from the start.

Link ``l`` is input ``l`` of the node layout. After the lane groups come the origins, as links of no length.
Each link has two *lines*: line ``2 * l`` carries the count at its entrance to its end at the free speed, and
line ``2 * l + 1`` carries the count at its end back to its entrance at the wave speed.
"""

from typing import NamedTuple

from nodecontrol._compiled import Flags, Floats, Indices

NONE = 2**32 - 1  # in place of a corner, a link, a resource or a node


class Network(NamedTuple):
    capacity: Floats  # by link
    storage: Floats  # by link: what it holds when jammed
    lag: Floats  # by line: the time that its waves take
    reader: Indices  # by line: the node that its waves reach
    headway: Floats  # by movement
    limit_link: Indices  # by limit: the link whose supply it is
    limit_resource: Indices  # by limit: or the resource whose budget it is
    window_start: Indices  # by resource
    window: Floats  # (windows, 3): start, length and period


class Inputs(NamedTuple):
    """The present inputs. The first four are views of ``values``."""

    split: Floats  # (movements, classes)
    capacity_share: Floats  # by link
    priority: Floats  # by link
    budget: Floats  # by resource
    values: Floats


class Changes(NamedTuple):
    """Every change of an input, in the order of time. The last is at infinity."""

    time: Floats
    place: Indices  # in `Inputs.values`
    value: Floats
    node: Indices  # that must then be solved again


class Corners(NamedTuple):
    """The corners of all lines' counts, in one pool. Each starts a stretch of constant flow."""

    time: Floats
    passed: Floats  # the count at that time
    rate: Floats
    by_class: Floats  # (corners, classes): the rate. Room has no class, so a backward line uses the first
    line: Indices
    next: Indices  # the following corner of the same line


class Lines(NamedTuple):
    cursor: Indices  # the latest corner that the reader has seen
    last: Indices
    anchor: Indices  # the corner before the last
    low: Floats  # (lines, classes): the rates from the anchor on that keep all dropped corners in tolerance
    high: Floats
    safe: Floats  # no wave can matter to the reader before this time
    merged: Floats  # how many corners were dropped
    shifted: Floats  # the areas of their triangles


class Ends(NamedTuple):
    """The state at the end of each link."""

    settled: Floats  # the tally is complete up to this time
    interval: Indices  # the interval of that time
    front: Indices  # the corner of the forward line whose vehicles are the next to leave
    queue: Floats  # (links, classes): vehicles that in free flow would have left
    leaving: Floats  # (links, classes)
    turn: Floats  # (movements, classes): the share of the link's flow
    flow: Floats  # (movements, classes)
    kept: Flags  # the first vehicle stands, with its turn chosen


class Nodes(NamedTuple):
    due: Floats  # by node, padded to a power of 2: its next event
    soonest: Indices  # a tournament: entry k holds the sooner node of entries 2k and 2k + 1
    green: Floats  # by resource
    green_until: Floats  # by resource
    demand: Floats  # by movement
    limit: Floats
    rates: Floats  # by class: the flow that is about to be sent down a line


class Tally(NamedTuple):
    edges: Floats  # of the intervals
    held: Floats  # (intervals, links, classes): the integral of `Ends.queue`
    peak: Floats  # (intervals, links)
    moved: Floats  # (intervals, movements, classes)


class Curves(NamedTuple):
    """The corners of a finished run, sorted by line."""

    start: Indices  # by line
    time: Floats
    passed: Floats
    rate: Floats
    class_passed: Floats  # (corners, classes)
    class_share: Floats  # (corners, classes): of the rate


# The entries of a run's progress
EVENTS, CORNERS, CHANGES = range(3)
