"""One step of the network: links offer demand and supply, nodes solve, and vehicles move.

Vehicles choose their turn as they enter the *front* of a link, which holds one step of its capacity plus
its waiting space, and keep that turn until they leave. A link's delay in a step is its content less the
free-flow time of the distance driven.
"""

import numpy as np

from nodecontrol._compiled import Floats, inlined, kernel, signed, unsigned
from nodecontrol.engine.actuation_kernel import actuate
from nodecontrol.engine.layout import (
    BROKEN_VEH,
    CAPACITY,
    CLOCK_SIZE,
    CONTESTED_FLOW,
    CONTESTED_TIME,
    FORWARD,
    FREE,
    MOST_FLOW,
    ONSET_VEH,
    PACE,
    ROOM,
    TOP_FLOW,
    TOP_PRIORITY,
    TOP_SLOWNESS,
    TOTAL_FLOW,
    Controls,
    Lines,
    Resources,
    Roads,
    Schedule,
    Scratch,
    State,
    Tally,
)
from nodecontrol.node.kernel import class_count, solve
from nodecontrol.node.layout import Layout, Work

# Flow jumps as a split toward a full output leaves zero, so less than this many vehicles block nobody.
DUST = 1e-6
# A cell empties geometrically. Below this it empties at once, before its numbers become slow subnormals.
_TRACE = 1e-30
_UNLIMITED = 1e9
# Where gaps are rarer than this share of the time, the turn's own queue is what blocks its lane.
FEWEST_GAPS = 0.05


@inlined
def unpack(row: Floats, roads: Roads, resources: Resources, count: int) -> State:
    cells = signed(roads.cell_start[len(roads.cell_start) - 1]) * count
    fronts = cells + len(roads.move_target) * count
    origins = fronts + len(roads.source_link) * count
    opposing = origins + len(resources.limit)
    rooms = opposing + (len(roads.capacity) if roads.line_start[len(roads.capacity)] else 0)
    rings = len(resources.phase_start) - 1
    clocks = rooms + ((rings + 1) * CLOCK_SIZE if rings else 0)
    return State(
        row[:cells],
        row[cells:fronts],
        row[fronts:origins],
        row[origins:opposing],
        row[opposing:rooms],
        row[rooms:clocks],
        row[clocks:],
    )


@inlined
def total(values: Floats, item: int, count: int) -> float:
    result = values[item * count]
    for c in range(1, count):
        result += values[item * count + c]
    return result


@inlined
def slot(start: int, end: int, step: int, stride: int, c: int) -> int:
    """Return where a ring keeps this step and class."""
    return unsigned((start + (step & (signed(end) - signed(start) - 1))) * stride + c)


@inlined
def offer(
    layout: Layout,
    roads: Roads,
    split: Floats,
    capacity_share: Floats,
    speed: Floats,
    count: int,
    old: State,
    new: State,
    s: Scratch,
) -> None:
    """Move vehicles within each link and into its front, and set its demands and its supply."""
    for link in range(len(roads.capacity)):
        first, last = signed(roads.cell_start[link]), signed(roads.cell_start[link + 1]) - 1
        forward, capacity = speed[link, FORWARD], speed[link, MOST_FLOW] * capacity_share[link]
        first_move, end_move = signed(layout.move_start[link]), signed(layout.move_start[link + 1])
        queue = 0.0
        for m in range(first_move, end_move):
            queue += total(old.front, m, count)
        for c in range(count):
            s.held[link * count + c] = 0.0

        content = total(old.cell, last, count)
        moving = _leave(last, link, content, roads.front[link] - queue, ROOM, forward, count, old, new, s)
        load = 0.0
        for m in range(first_move, end_move):
            waiting = 0.0
            for c in range(count):
                here = old.front[m * count + c] + split[m * count + c] * old.cell[last * count + c] * moving
                new.front[m * count + c] = here
                waiting += here
            s.demand[m] = waiting
            load += waiting * roads.move_headway[m] * (1.0 + s.hindrance[m])
        s.scale[link] = 1.0
        if load > capacity:
            s.scale[link] = capacity / load
            for m in range(first_move, end_move):
                s.demand[m] *= s.scale[link]

        content += queue
        s.end[link], s.front[link] = content, queue
        for cell in range(last - 1, first - 1, -1):
            room = roads.backward[link] * (roads.jam[link] - content)
            bound = ROOM if room < capacity else CAPACITY
            content = total(old.cell, cell, count)
            moving = _leave(cell, link, content, min(room, capacity), bound, forward, count, old, new, s)
            for c in range(count):
                new.cell[(cell + 1) * count + c] += old.cell[cell * count + c] * moving

        is_ltm = roads.line_start[link] != roads.line_start[link + 1]
        room = old.room[link] if is_ltm else roads.backward[link] * (roads.jam[link] - content)
        s.supply_bound[link] = ROOM if room < capacity else CAPACITY
        s.limit[roads.supply_limit[link]] = max(min(room, capacity), 0.0)

    for d in range(len(roads.drop_link)):
        link = roads.drop_link[d]
        queue, most = 0.0, 0.0
        for f in range(roads.feeder_start[d], roads.feeder_start[d + 1]):
            feeder = signed(roads.feeder[f])
            held = total(s.held, feeder, count) + s.front[feeder]
            queue += held
            most += held * roads.feeder_stretch[f]
        # A queue further back that does not reach this link has another cause.
        s.stretched[d], s.depth[d] = most < queue, 0.0
        depth = min((min(queue, most) / roads.drop_lanes[d] - ONSET_VEH) / (BROKEN_VEH - ONSET_VEH), 1.0)
        dropped = speed[link, MOST_FLOW] * capacity_share[link] * (1.0 - roads.drop_share[d] * depth)
        if depth > 0.0 and dropped <= s.limit[roads.supply_limit[link]]:
            s.depth[d] = depth
            s.limit[roads.supply_limit[link]] = dropped
            s.supply_bound[link] = CAPACITY


@inlined
def _leave(
    cell: int,
    link: int,
    content: float,
    most: float,
    bound: int,
    forward: float,
    count: int,
    old: State,
    new: State,
    s: Scratch,
) -> float:
    """Take out of a cell what free flow and ``most`` allow, and return that share of it."""
    if forward * content <= most or content < _TRACE:
        moving = forward if content >= _TRACE else 1.0
        s.bound[cell] = FREE
    else:
        moving = max(most, 0.0) / content
        s.bound[cell] = bound
        for c in range(count):
            s.held[link * count + c] += old.cell[cell * count + c] * (1.0 - moving / forward)
    s.moving[cell] = moving
    for c in range(count):
        new.cell[cell * count + c] = old.cell[cell * count + c] * (1.0 - moving)
    return moving


@inlined
def _overlap(step: float, start: float, length: float, period: float) -> float:
    """Return the green within a step. Away from an edge it is exact, so that red leaves no residue."""
    into = step - start - np.floor((step - start) / period) * period
    if into + 1.0 <= length:
        return 1.0
    return max(length - into, 0.0) + min(max(into + 1.0 - period, 0.0), length)


@inlined
def time_of(resources: Resources, window: int, step: int, old: State) -> float:
    """Return the step, as the clock of a window's ring shows it."""
    return step + (old.clock[resources.window_clock[window]] if len(old.clock) else 0.0)


@inlined
def set_budgets(
    resources: Resources, budget: Floats, window: Floats, step: int, old: State, s: Scratch
) -> None:
    for r in range(len(resources.limit)):
        if len(resources.period) and not resources.period[r, 0] <= step < resources.period[r, 1]:
            s.permitted[r], s.limit[resources.limit[r]] = 0.0, _UNLIMITED
            continue
        yields = resources.foe_start[r] != resources.foe_start[r + 1]
        protected, permitted = (0.0, budget[r]) if yields else (budget[r], 0.0)
        for w in range(resources.window_start[r], resources.window_start[r + 1]):
            start, length, period = window[w, 0], min(window[w, 1], window[w, 2]), window[w, 2]
            if length <= 0.0:
                continue
            overlap = _overlap(time_of(resources, w, step, old), start, length, period)
            if yields and resources.window_permitted[w]:
                permitted += overlap
            else:
                protected += overlap
        if permitted > 0.0:
            gaps = np.exp(-resources.gap[r] * old.opposing[r])
            permitted *= resources.unopposed[r] * gaps
            s.hindrance[resources.own_move[r]] = resources.blocking[r] * (1.0 - gaps) / (gaps + FEWEST_GAPS)
        elif yields:
            s.hindrance[resources.own_move[r]] = 0.0
        s.permitted[r] = permitted
        s.limit[resources.limit[r]] = max(protected + permitted, 0.0)


@inlined
def _note_guards(
    layout: Layout, roads: Roads, node: int, events: int, work: Work, s: Scratch, guard: Floats
) -> None:
    """Record the priority that each input realised: its flow over the time for which its rivals ran."""
    for e in range(events):
        limit, time = work.event_limit[e], work.event_time[e]
        if layout.use_start[limit] == layout.use_start[limit + 1] or time <= 0.0 or work.event_round[e] != 0:
            continue
        if roads.supply_limit[roads.move_target[layout.use_move[layout.use_start[limit]]]] != limit:
            continue
        for link in range(layout.input_start[node], layout.input_start[node + 1]):
            flow, rivals = leaving(layout, link, work, s), 0.0
            for other in range(layout.input_start[node], layout.input_start[node + 1]):
                if other != link:
                    rivals = max(rivals, min(work.horizon[other], time))
            if rivals > 0.0 and flow > 0.0:
                guard[link, TOP_PRIORITY] = max(guard[link, TOP_PRIORITY], flow / rivals)
                guard[link, TOP_SLOWNESS] = max(guard[link, TOP_SLOWNESS], rivals / flow)
            guard[link, CONTESTED_FLOW] += flow
            guard[link, CONTESTED_TIME] += rivals
        return


@inlined
def _cross(
    layout: Layout, roads: Roads, count: int, work: Work, new: State, s: Scratch, moved: Floats
) -> None:
    """Move what the nodes served from the fronts to the next links. Tally it, unless ``moved`` is empty."""
    for k in range(len(s.inflow)):
        s.inflow[k] = 0.0
    for link in range(len(roads.capacity)):
        outflow, scale = 0.0, s.scale[link]
        for c in range(count):
            held = s.held[link * count + c]
            for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
                waiting = new.front[m * count + c]
                flow = waiting * (scale * work.served[m])
                new.front[m * count + c] = waiting - flow
                s.inflow[signed(roads.move_target[m]) * count + c] += flow
                if len(moved):
                    moved[m * count + c] += flow
                held += waiting - flow
                outflow += flow
            s.held[link * count + c] = held
        s.outflow[link] = outflow


@inlined
def _enter(roads: Roads, arrivals: Floats, count: int, old: State, new: State, s: Scratch) -> None:
    for source in range(len(roads.source_link)):
        link = signed(roads.source_link[source])
        waiting = total(old.origin, source, count) + total(arrivals, source, count)
        supply = s.limit[roads.supply_limit[link]]
        share = supply / waiting if waiting > supply else 1.0
        for c in range(count):
            here = old.origin[source * count + c] + arrivals[source * count + c]
            s.inflow[link * count + c] = here * share
            new.origin[source * count + c] = here * (1.0 - share)
            s.held[link * count + c] += here * (1.0 - share)


@inlined
def _delay(
    ring: Floats, start: int, end: int, stride: int, c: int, step: int, lag: float, value: float
) -> float:
    """Send ``value`` down a delay line, and return what comes out for the next step."""
    whole = signed(lag)
    ring[slot(start, end, step + whole + 1, stride, c)] += value * (lag - whole)
    ring[slot(start, end, step + whole, stride, c)] += value * (1.0 - (lag - whole))
    due = slot(start, end, step + 1, stride, c)
    value, ring[due] = ring[due], 0.0
    return value


@inlined
def _receive(roads: Roads, step: int, count: int, lines: Lines, old: State, new: State, s: Scratch) -> None:
    for link in range(len(roads.capacity)):
        first = signed(roads.cell_start[link]) * count
        start, end = roads.line_start[link], roads.line_start[link + 1]
        if start == end:
            for c in range(count):
                new.cell[first + c] += s.inflow[link * count + c]
            continue
        for c in range(count):
            inflow = s.inflow[link * count + c]
            arriving = _delay(lines.vehicles, start, end, count, c, step, roads.line_lag[link], inflow)
            new.cell[first + c] += arriving
            lines.transit[link * count + c] = max(lines.transit[link * count + c] + inflow - arriving, 0.0)
        start, end = roads.wave_start[link], roads.wave_start[link + 1]
        freed = _delay(lines.room, start, end, 1, 0, step, roads.wave_lag[link], s.outflow[link])
        new.room[link] = old.room[link] - total(s.inflow, link, count) + freed


@inlined
def _pull(roads: Roads, pull: Floats, count: int, new: State) -> None:
    for link in range(len(roads.capacity)):
        first, end = signed(roads.cell_start[link]) * count, signed(roads.cell_start[link + 1]) * count
        for k in range(first, end):
            new.cell[k] += pull[link, 0] * (pull[link, 1] / (end - first) - new.cell[k])


@inlined
def driving(roads: Roads, speed: Floats, link: int, c: int, count: int, old: State, s: Scratch) -> float:
    """Return the steps that a class spends in a link's cells on driving as fast as it may."""
    moved = 0.0
    for cell in range(signed(roads.cell_start[link]), signed(roads.cell_start[link + 1])):
        moved += old.cell[cell * count + c] * s.moving[cell]
    return moved / speed[link, FORWARD]


@inlined
def _note_limits(roads: Roads, speed: Floats, count: int, old: State, s: Scratch) -> None:
    for link in range(len(s.outflow)):
        if speed[link, PACE] < 1.0:
            for c in range(count):
                slowed = driving(roads, speed, link, c, count, old, s) * (1.0 - speed[link, PACE])
                s.held[link * count + c] += slowed


@inlined
def _note_queues(step: int, count: int, s: Scratch, tally: Tally) -> None:
    row = tally.interval[step]
    for link in range(len(s.outflow)):
        for c in range(count):
            tally.held[row, link * count + c] += s.held[link * count + c]
        queue = total(s.held, link, count)
        if queue > tally.peak[row, link]:
            tally.peak[row, link] = queue
            tally.peak_step[row, link] = step
    for link in range(len(s.outflow) if len(tally.guard) else 0):
        tally.guard[row, link, TOP_FLOW] = max(tally.guard[row, link, TOP_FLOW], s.outflow[link])
        tally.guard[row, link, TOTAL_FLOW] += s.outflow[link]


@inlined
def _note_detail(
    roads: Roads,
    speed: Floats,
    count: int,
    lines: Lines,
    old: State,
    s: Scratch,
    free: Floats,
    present: Floats,
) -> None:
    for link in range(len(roads.capacity)):
        last, slowness = signed(roads.cell_start[link + 1]) - 1, speed[link, PACE] / speed[link, FORWARD]
        for cell in range(signed(roads.cell_start[link]), last):
            for c in range(count):
                free[cell * count + c] += old.cell[cell * count + c] * s.moving[cell] * slowness
            present[cell] += total(old.cell, cell, count)
        for c in range(count):
            driven = old.cell[last * count + c] * s.moving[last] * slowness
            free[last * count + c] += driven + lines.transit[link * count + c]
        present[last] += s.end[link] + total(lines.transit, link, count)


@inlined
def leaving(layout: Layout, link: int, work: Work, s: Scratch) -> float:
    """Return what the solved node takes from a link."""
    flow = 0.0
    for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
        flow += s.demand[m] * work.served[m]
    return flow


@inlined
def _note_stops(
    layout: Layout, count: int, work: Work, old: State, new: State, s: Scratch, stops: Floats
) -> None:
    """Those who were held up in the last step are the first to leave in this one."""
    for link in range(len(old.queue)):
        if old.queue[link] <= 0.0:
            continue
        outflow = leaving(layout, link, work, s)
        share = s.scale[link] * (old.queue[link] / outflow if old.queue[link] < outflow else 1.0)
        for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
            for c in range(count):
                stops[link * count + c] += new.front[m * count + c] * work.served[m] * share


@kernel
def advance(
    layout: Layout,
    roads: Roads,
    resources: Resources,
    schedule: Schedule,
    controls: Controls,
    classes: int | None,
    first_step: int,
    end_step: int,
    tape: Floats,
    lines: Lines,
    work: Work,
    s: Scratch,
    tally: Tally,
) -> int:
    """Run from the state in ``tape[0]``, filling the rows in turn. Return the row that holds the last state.

    Two rows are enough to simulate. The adjoint needs one more than there are steps.
    """
    count, row, limited = class_count(classes), 0, len(controls.speed) > 1
    for link in range(len(roads.capacity)):
        limited |= controls.speed[0, link, PACE] < 1.0
    for step in range(first_step, end_step):
        old = unpack(tape[row], roads, resources, count)
        row = row + 1 if row + 1 < len(tape) else 0
        new = unpack(tape[row], roads, resources, count)
        interval = tally.interval[step]

        split, capacity_share = (
            schedule.split[schedule.split_row[step]],
            schedule.capacity_share[schedule.incident_row[step]],
        )
        speed = controls.speed[controls.speed_row[step]]
        set_budgets(resources, controls.budget[controls.budget_row[step]], controls.window, step, old, s)
        offer(layout, roads, split, capacity_share, speed, count, old, new, s)
        priority = controls.priority[controls.priority_row[step]]
        for node in range(len(layout.input_start) - 1):
            events = solve(layout, node, s.demand, s.limit, priority, DUST, work)
            if events and len(tally.guard):
                _note_guards(layout, roads, node, events, work, s, tally.guard[interval])
        if len(tally.free):
            _note_detail(roads, speed, count, lines, old, s, tally.free[interval], tally.present[interval])
            _note_stops(layout, count, work, old, new, s, tally.stops[interval])
        for r in range(len(resources.limit)):
            flow = 0.0
            for f in range(resources.foe_start[r], resources.foe_start[r + 1]):
                flow += s.demand[resources.foe_move[f]] * work.served[resources.foe_move[f]]
            # A vehicle closes the gap at once, and it takes a while to open again.
            new.opposing[r] = max(flow, old.opposing[r] + resources.memory[r] * (flow - old.opposing[r]))
        _cross(layout, roads, count, work, new, s, tally.moved[interval])
        if len(old.clock):
            actuate(resources, controls.window, step + 1, count, work, s, new.front, old.clock, new.clock)
        _enter(roads, schedule.demand[schedule.demand_row[step]], count, old, new, s)
        _receive(roads, step, count, lines, old, new, s)
        if len(schedule.pull_row):
            _pull(roads, schedule.pull[schedule.pull_row[step]], count, new)
        for link in range(len(new.queue)):  # a speed limit delays vehicles, but stops none
            new.queue[link] = total(s.held, link, count)
        if limited:
            _note_limits(roads, speed, count, old, s)
        _note_queues(step, count, s, tally)
    return row
