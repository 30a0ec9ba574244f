"""Actuated signals. Each ring reads the greens of its fixed timing on a clock of its own.

A stage that gaps out, or is skipped, puts the clock forward. One that goes on past its green holds it back.
In coordination, a fixed force-off holds the clock until true time has caught up, so the cycle stays in step.
"""

import numpy as np

from nodecontrol._compiled import Floats, inlined, signed
from nodecontrol.engine.layout import CLOCK_SIZE, Resources, Scratch
from nodecontrol.network.signal import EXTENSION
from nodecontrol.node.layout import Work

_WINDOW, _INTERGREEN, _INITIAL, _GAP, _GREEN, _MOST, _SKIPPABLE, _TO_FORCE_OFF, _BARRIER = range(9)
# A ring's state: how far its clock is ahead; its phase, from 1; for how long that has been green, and
# without traffic; and the time that it wants until the next.
_AHEAD, _PHASE, _ELAPSED, _IDLE, _WANTED = range(CLOCK_SIZE)
_ENDED = -1e18  # in place of the time elapsed, once the end of the green is settled
_CALL_VEH = 0.4  # most of a vehicle
_STREAM_PER_S = 0.25  # half a vehicle in a saturated headway; a thinner flow leaves gaps
_STARTING_S = 4.0  # a queue may take this long to flow


@inlined
def _into(window: Floats, row: int, time: float) -> float:
    since = time - window[row, 0] + 1e-9
    return since - np.floor(since / window[row, 2]) * window[row, 2] - 1e-9


@inlined
def _waiting(resources: Resources, p: int, front: Floats, count: int) -> float:
    waiting = 0.0
    for d in range(resources.detector_start[p], resources.detector_start[p + 1]):
        for c in range(count):
            waiting += front[signed(resources.detector_move[d]) * count + c]
    return waiting


@inlined
def _is_called(resources: Resources, p: int, front: Floats, count: int) -> bool:
    return resources.phase[p, _SKIPPABLE] == 0.0 or _waiting(resources, p, front, count) >= _CALL_VEH


@inlined
def _side_is_called(resources: Resources, signal: int, p: int, front: Floats, count: int) -> bool:
    """Whether any ring has a call between the same barriers as this phase."""
    first, end = resources.ring_start[signal], resources.ring_start[signal + 1]
    called = False
    for q in range(signed(resources.phase_start[first]), signed(resources.phase_start[end])):
        if resources.phase[q, _BARRIER] == resources.phase[p, _BARRIER]:
            called |= _is_called(resources, q, front, count)
    return called


@inlined
def _is_last(resources: Resources, ring: int, p: int) -> bool:
    """Whether a barrier follows the phase."""
    phase = resources.phase
    return p + 1 == signed(resources.phase_start[ring + 1]) or phase[p + 1, _BARRIER] != phase[p, _BARRIER]


@inlined
def _find(resources: Resources, ring: int, window: Floats, time: float) -> int:
    first, end = signed(resources.phase_start[ring]), signed(resources.phase_start[ring + 1])
    for p in range(first, end):
        row = signed(resources.phase[p, _WINDOW])
        if _into(window, row, time) < window[row, 1] + resources.phase[p, _INTERGREEN] - 1e-7:
            return p
    return first


@inlined
def _enter(
    resources: Resources,
    signal: int,
    ring: int,
    window: Floats,
    step: int,
    front: Floats,
    count: int,
    own: Floats,
) -> int:
    """Return the ring's phase, past any that nobody has called.

    The last before a barrier is served with its neighbours, unless that whole side of it has no call.
    """
    phase, p = resources.phase, _find(resources, ring, window, step + own[_AHEAD])
    into = _into(window, signed(phase[p, _WINDOW]), step + own[_AHEAD])
    if p + 1.0 == own[_PHASE] and not (own[_ELAPSED] < 0.0 and into < 1.0 and _is_alone(resources, ring)):
        own[_ELAPSED] += 1.0
        return p
    first, end = signed(resources.phase_start[ring]), signed(resources.phase_start[ring + 1])
    at_barrier = p == first or phase[p - 1, _BARRIER] != phase[p, _BARRIER]
    for _ in range(end - first if own[_PHASE] else 0):
        last = _is_last(resources, ring, p)
        if last:
            if not at_barrier or _side_is_called(resources, signal, p, front, count):
                break
        elif _is_called(resources, p, front, count):
            break
        own[_AHEAD] += window[signed(phase[p, _WINDOW]), 1] + phase[p, _INTERGREEN]
        p = first + (p + 1 - first) % (end - first)
    own[_PHASE], own[_ELAPSED], own[_IDLE] = p + 1.0, into, 0.0
    return p


@inlined
def _is_alone(resources: Resources, ring: int) -> bool:
    return signed(resources.phase_start[ring + 1]) - signed(resources.phase_start[ring]) == 1


@inlined
def _green_left(resources: Resources, p: int, green: float, into: float, own: Floats) -> float:
    """Return the most that the phase would stay green from now, if no other ring kept it waiting."""
    phase = resources.phase[p]
    if own[_ELAPSED] < 0.0 or into >= green + 1.0:
        return green - into
    longest = green
    if phase[_MOST]:
        extended = np.ceil(EXTENSION * green * resources.step_s - 1e-9) / resources.step_s
        longest = max(
            phase[_MOST] if abs(green - phase[_GREEN]) < 1e-6 else min(extended, phase[_MOST]), green
        )
    left = green - into + own[_AHEAD] if phase[_TO_FORCE_OFF] else longest - own[_ELAPSED]
    if own[_IDLE] >= phase[_GAP] or (
        resources.detector_start[p] == resources.detector_start[p + 1] and phase[_GAP] < np.inf
    ):
        left = min(left, phase[_INITIAL] - own[_ELAPSED])
    return max(left, 0.0)


@inlined
def actuate(
    resources: Resources, window: Floats, step: int, count: int, work: Work, s: Scratch, front: Floats,
    old: Floats, new: Floats,
) -> None:  # fmt: skip
    """Set the clocks for the start of ``step``, from the flows of the one before and the fronts after it."""
    for k in range(len(old)):
        new[k] = old[k]
    phase = resources.phase
    for signal in range(len(resources.ring_start) - 1):
        first, end = signed(resources.ring_start[signal]), signed(resources.ring_start[signal + 1])
        latest, settled, all_last = 0.0, -1.0, True  # the time until the barrier
        for ring in range(first, end):
            own = new[(ring + 1) * CLOCK_SIZE : (ring + 2) * CLOCK_SIZE]
            p = _enter(resources, signal, ring, window, step, front, count, own)
            flow, row = 0.0, signed(phase[p, _WINDOW])
            for d in range(resources.detector_start[p], resources.detector_start[p + 1]):
                m = resources.detector_move[d]  # a driver who waits for a gap holds the call
                flow += s.demand[m] * work.served[m] * (1.0 + s.hindrance[m])
            starting = 0.0 <= own[_ELAPSED] * resources.step_s < _STARTING_S
            busy = flow >= _STREAM_PER_S * resources.step_s or (
                starting and _waiting(resources, p, front, count) >= _CALL_VEH
            )
            own[_IDLE] = 0.0 if busy else own[_IDLE] + 1.0
            into = _into(window, row, step + own[_AHEAD])
            if into >= window[row, 1] + 1.0 or (into > window[row, 1] and own[_ELAPSED] == into):
                own[_ELAPSED] = _ENDED  # the run began in its intergreen
            own[_WANTED] = _green_left(resources, p, window[row, 1], into, own) + phase[p, _INTERGREEN]
            all_last &= _is_last(resources, ring, p)
            latest = max(latest, own[_WANTED])
            if own[_ELAPSED] < 0.0 and _is_last(resources, ring, p):
                settled = own[_WANTED]
        for ring in range(first, end):
            own = new[(ring + 1) * CLOCK_SIZE : (ring + 2) * CLOCK_SIZE]
            if own[_ELAPSED] < 0.0:
                continue
            p, wanted = signed(own[_PHASE]) - 1, own[_WANTED]
            if _is_last(resources, ring, p):
                wanted = np.inf if not all_last else settled if settled >= 0.0 else latest
            row, left = signed(phase[p, _WINDOW]), wanted - phase[p, _INTERGREEN]
            on_clock = window[row, 1] - _into(window, row, step + own[_AHEAD])
            if left < 1.0 - 1e-7:
                own[_AHEAD], own[_ELAPSED] = own[_AHEAD] + on_clock - left, _ENDED
            else:
                own[_AHEAD] += min(on_clock - min(1.0, window[row, 1]), 0.0)
