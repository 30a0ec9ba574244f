"""The adjoint of `step_kernel.advance`: each function here undoes its namesake there.

A name that ends in ``_bar`` is the derivative of the objective with respect to that quantity. ``bar`` is
that of the state and ``b`` that of a step's scratch values. Each step is worked out again from the tape.
"""

import numpy as np

from nodecontrol._compiled import Floats, inlined, kernel, signed
from nodecontrol.engine.layout import (
    FREE,
    ROOM,
    Controls,
    ControlsBar,
    Lines,
    Resources,
    Roads,
    Schedule,
    Scratch,
    State,
    Tally,
)
from nodecontrol.engine.step_kernel import (
    DUST,
    offer,
    set_budgets,
    slot,
    total,
    unpack,
)
from nodecontrol.node.kernel import class_count, pull_back, solve
from nodecontrol.node.layout import Layout, Work


@inlined
def _delay(
    ring: Floats, start: int, end: int, stride: int, c: int, step: int, lag: float, out_bar: float
) -> float:
    whole = signed(lag)
    ring[slot(start, end, step + 1, stride, c)] = out_bar
    early = ring[slot(start, end, step + whole, stride, c)]
    return early + (lag - whole) * (ring[slot(start, end, step + whole + 1, stride, c)] - early)


@inlined
def _receive(roads: Roads, step: int, count: int, lines_bar: Lines, bar: State, b: Scratch) -> None:
    for link in range(len(roads.capacity)):
        first = signed(roads.cell_start[link]) * count
        start, end = roads.line_start[link], roads.line_start[link + 1]
        b.end[link] = 0.0
        if start == end:
            for c in range(count):
                b.inflow[link * count + c] = bar.cell[first + c]
            continue
        for c in range(count):
            sent = _delay(
                lines_bar.vehicles, start, end, count, c, step, roads.line_lag[link], bar.cell[first + c]
            )
            b.inflow[link * count + c] = sent - bar.room[link]
        start, end = roads.wave_start[link], roads.wave_start[link + 1]
        b.outflow[link] = _delay(lines_bar.room, start, end, 1, 0, step, roads.wave_lag[link], bar.room[link])


@inlined
def _enter(
    roads: Roads, arrivals: Floats, count: int, old: State, s: Scratch, bar: State, b: Scratch
) -> None:
    for source in range(len(roads.source_link)):
        link = signed(roads.source_link[source])
        waiting = total(old.origin, source, count) + total(arrivals, source, count)
        supply = s.limit[roads.supply_limit[link]]
        share = supply / waiting if waiting > supply else 1.0
        mean = 0.0
        for c in range(count):
            stay = bar.origin[source * count + c] + b.held[link * count + c]
            gain = b.inflow[link * count + c] - stay
            bar.origin[source * count + c] = stay + share * gain
            mean += gain * (old.origin[source * count + c] + arrivals[source * count + c])
        if waiting > supply:
            b.limit[roads.supply_limit[link]] = mean / waiting
            for c in range(count):
                bar.origin[source * count + c] -= share * mean / waiting


@inlined
def _cross(
    layout: Layout,
    roads: Roads,
    first: int,
    end: int,
    count: int,
    work: Work,
    new: State,
    s: Scratch,
    bar: State,
    b: Scratch,
) -> None:
    """Add the adjoint of these links' flows to ``b.demand``, and that of their class mix to the front."""
    for link in range(signed(first), signed(end)):
        for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
            share, target = s.scale[link] * work.served[m], signed(roads.move_target[m])
            waiting, mean = total(new.front, m, count), 0.0
            for c in range(count):
                bar.front[m * count + c] += b.held[link * count + c]
                mix = new.front[m * count + c] / waiting if count > 1 and waiting > 0.0 else 1.0 / count
                mean += mix * (b.inflow[target * count + c] - bar.front[m * count + c])
            if count > 1:
                for c in range(count):
                    bar.front[m * count + c] += share * (
                        b.inflow[target * count + c] - bar.front[m * count + c] - mean
                    )
            b.demand[m] += mean + b.outflow[link]


@inlined
def _phase(time: float, start: float, length: float, period: float) -> tuple[float, bool]:
    """Return the whole cycles from a window's start until ``time``, and whether it is green then."""
    cycles = np.floor((time - start) / period)
    return cycles, time - start - cycles * period < length


@inlined
def _set_budgets(
    resources: Resources,
    window: Floats,
    step: int,
    old: State,
    s: Scratch,
    bar: State,
    b: Scratch,
    budget_bar: Floats,
    window_bar: Floats,
) -> None:
    for r in range(len(resources.limit)):
        price = b.limit[resources.limit[r]]
        if price == 0.0:
            continue
        thinned = price
        if resources.foe_start[r] != resources.foe_start[r + 1]:
            thinned *= resources.unopposed[r] * np.exp(-resources.gap[r] * old.opposing[r])
            bar.opposing[r] -= price * resources.gap[r] * s.permitted[r]
        budget_bar[r] += thinned
        for w in range(resources.window_start[r], resources.window_start[r + 1]):
            start, length, period = window[w, 0], window[w, 1], window[w, 2]
            if length <= 0.0 or length >= period:
                continue
            worth = thinned if resources.window_permitted[w] else price
            cycles, green = _phase(step, start, length, period)
            later_cycles, still_green = _phase(step + 1.0, start, length, period)
            turned = 1.0 * still_green - 1.0 * green
            window_bar[w, 0] -= worth * turned
            window_bar[w, 1] += worth * (later_cycles - cycles - turned)
            window_bar[w, 2] -= worth * (later_cycles * still_green - cycles * green)


@inlined
def _leave(
    cell: int,
    link: int,
    out_bar: Floats,
    out: int,
    extra: float,
    forward: float,
    count: int,
    old: State,
    s: Scratch,
    bar: State,
    b: Scratch,
) -> float:
    """Update a cell's adjoint, given that of its outflow at ``out_bar[out]``. Return that of its bound."""
    if s.bound[cell] == FREE:
        for c in range(count):
            bar.cell[cell * count + c] += (
                forward * (out_bar[out * count + c] - bar.cell[cell * count + c]) + extra
            )
        return 0.0
    mean, content = 0.0, total(old.cell, cell, count)
    for c in range(count):
        held = b.held[link * count + c]
        gain = out_bar[out * count + c] - bar.cell[cell * count + c] - held / forward
        mean += gain * (old.cell[cell * count + c] / content if count > 1 else 1.0)
        bar.cell[cell * count + c] += held + s.moving[cell] * gain + extra
    for c in range(count):
        bar.cell[cell * count + c] -= s.moving[cell] * mean
    return mean if s.bound[cell] == ROOM else 0.0


@inlined
def _offer(
    layout: Layout,
    roads: Roads,
    split: Floats,
    capacity_share: Floats,
    count: int,
    old: State,
    new: State,
    s: Scratch,
    bar: State,
    b: Scratch,
) -> None:
    for d in range(len(roads.drop_link)):
        link, feeder = roads.drop_link[d], s.dropped_by[d]
        if feeder < len(roads.capacity):
            slope = roads.capacity[link] * capacity_share[link] * roads.drop_share[d] / roads.onset[feeder]
            b.end[feeder] -= b.limit[roads.supply_limit[link]] * slope

    for link in range(len(roads.capacity)):
        first, last = signed(roads.cell_start[link]), signed(roads.cell_start[link + 1]) - 1
        first_move, end_move = signed(layout.move_start[link]), signed(layout.move_start[link + 1])
        forward = roads.forward[link]
        room_bar = b.limit[roads.supply_limit[link]] if s.supply_bound[link] == ROOM else 0.0
        if roads.line_start[link] != roads.line_start[link + 1]:
            bar.room[link] += room_bar
            room_bar = 0.0
        for cell in range(first, last):
            extra = -roads.backward[link] * room_bar
            room_bar = _leave(cell, link, bar.cell, cell + 1, extra, forward, count, old, s, bar, b)
        end_bar = b.end[link] - roads.backward[link] * room_bar

        load_bar = 0.0
        if s.scale[link] < 1.0:
            load = 0.0
            for m in range(first_move, end_move):
                load += total(new.front, m, count) * roads.move_headway[m]
                load_bar -= b.demand[m] * s.demand[m]
            load_bar /= load
        for c in range(count):
            b.inflow[link * count + c] = (
                0.0  # no longer needed, so it takes the adjoint of the front's intake
            )
        for m in range(first_move, end_move):
            for c in range(count):
                bar.front[m * count + c] += s.scale[link] * b.demand[m] + load_bar * roads.move_headway[m]
                b.inflow[link * count + c] += split[m * count + c] * bar.front[m * count + c]
        space_bar = _leave(last, link, b.inflow, link, end_bar, forward, count, old, s, bar, b)
        for k in range(first_move * count, end_move * count):
            bar.front[k] += end_bar - space_bar


@kernel
def pull_back_steps(
    layout: Layout,
    roads: Roads,
    resources: Resources,
    schedule: Schedule,
    controls: Controls,
    classes: int | None,
    first_step: int,
    end_step: int,
    tape: Floats,
    tally: Tally,
    held_bar: Floats,
    peak_bar: Floats,
    state_bar: Floats,
    lines_bar: Lines,
    work: Work,
    s: Scratch,
    b: Scratch,
    controls_bar: ControlsBar,
) -> None:
    """Add to ``controls_bar`` the gradient of ``sum(held_bar * tally.held) + sum(peak_bar * tally.peak)``.

    ``state_bar`` and ``lines_bar`` go in as the adjoints after these steps, and come out as those before.
    """
    count, links, nodes = class_count(classes), len(roads.capacity), len(layout.input_start) - 1
    bar = unpack(state_bar, roads, resources, count)
    new = unpack(tape[end_step - first_step], roads, resources, count)
    for step in range(end_step - 1, first_step - 1, -1):
        old = unpack(tape[step - first_step], roads, resources, count)
        split = schedule.split[schedule.split_row[step]]
        capacity_share = schedule.capacity_share[schedule.incident_row[step]]
        budget_row, priority_row = controls.budget_row[step], controls.priority_row[step]
        offer(layout, roads, split, capacity_share, count, old, new, s)
        set_budgets(resources, controls.budget[budget_row], controls.window, step, old, s)

        interval = tally.interval[step]
        for link in range(links):
            peak = peak_bar[interval, link] if tally.peak_step[interval, link] == step else 0.0
            for c in range(count):
                b.held[link * count + c] = held_bar[interval, link * count + c] + peak
        for k in range(len(b.limit)):
            b.limit[k] = 0.0
        for m in range(len(b.demand)):
            b.demand[m] = 0.0
        _receive(roads, step, count, lines_bar, bar, b)
        _enter(roads, schedule.demand[schedule.demand_row[step]], count, old, s, bar, b)
        later = unpack(tape[step + 1 - first_step], roads, resources, count)
        for r in range(len(resources.limit)):
            memory = 1.0 if later.opposing[r] > old.opposing[r] else resources.memory[r]
            for f in range(resources.foe_start[r], resources.foe_start[r + 1]):
                b.demand[resources.foe_move[f]] += memory * bar.opposing[r]
            bar.opposing[r] *= 1.0 - memory

        priority, priority_bar = controls.priority[priority_row], controls_bar.priority[priority_row]
        for node in range(nodes):
            events = solve(layout, node, s.demand, s.limit, priority, DUST, work)
            first, end = layout.input_start[node], layout.input_start[node + 1]
            _cross(layout, roads, first, end, count, work, new, s, bar, b)
            pull_back(layout, node, events, s.demand, priority, work, b.demand, b.limit, priority_bar)
        _cross(layout, roads, layout.input_start[nodes], links, count, work, new, s, bar, b)
        budget_bar = controls_bar.budget[budget_row]
        _set_budgets(resources, controls.window, step, old, s, bar, b, budget_bar, controls_bar.window)
        _offer(layout, roads, split, capacity_share, count, old, new, s, bar, b)
