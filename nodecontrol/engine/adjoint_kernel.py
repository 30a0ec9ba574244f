"""The adjoint of `step_kernel.advance`: each function here undoes its namesake there.

A name that ends in ``_bar`` is the derivative of the objective with respect to that quantity. ``bar`` is
that of the state, ``b`` that of a step's scratch values and ``t`` that of the tables. With ``wide``, all of
the tables get theirs, and not only the plan's. Each step is worked out again from the tape.
"""

import numpy as np

from nodecontrol._compiled import Floats, inlined, kernel, signed
from nodecontrol.engine.layout import (
    BROKEN_VEH,
    FORWARD,
    FREE,
    MOST_FLOW,
    ONSET_VEH,
    PACE,
    ROOM,
    Controls,
    Lines,
    Resources,
    Roads,
    Schedule,
    Scratch,
    Slopes,
    State,
    Sums,
    TablesBar,
    Tally,
)
from nodecontrol.engine.step_kernel import (
    DUST,
    FEWEST_GAPS,
    driving,
    leaving,
    offer,
    set_budgets,
    slot,
    time_of,
    total,
    unpack,
)
from nodecontrol.node.kernel import class_count, pull_back, solve
from nodecontrol.node.layout import Layout, Work


@inlined
def _is_given(option: bool | None) -> bool:
    """numba compiles a version of its own for None, in which this is a constant."""
    return option is not None


@inlined
def _note_queues(
    speed: Floats,
    step: int,
    count: int,
    general: bool,
    tally: Tally,
    seeds: Sums,
    bar: State,
    b: Scratch,
    slopes: Slopes,
) -> None:
    """Set the worth of a step of standing, and of one of driving."""
    interval = tally.interval[step]
    for link in range(len(b.end)):
        peak = seeds.peak[interval, link] if tally.peak_step[interval, link] == step else 0.0
        for c in range(count):
            b.held[link * count + c] = seeds.held[interval, link * count + c] + peak
            if general:
                slopes.cruise[link * count + c] = b.held[link * count + c] * (1.0 - speed[link, PACE])
    for link in range(len(bar.queue)):
        for c in range(count):
            slopes.cruise[link * count + c] += seeds.free[interval, link * count + c] * speed[link, PACE]
            b.held[link * count + c] += bar.queue[link]
        bar.queue[link] = 0.0


@inlined
def _pace(
    roads: Roads,
    speed: Floats,
    interval: int,
    count: int,
    old: State,
    s: Scratch,
    seeds: Sums,
    slopes: Slopes,
    speed_bar: Floats,
) -> None:
    for link in range(len(roads.capacity)):
        if speed[link, PACE] < 1.0:
            for c in range(count):
                free_bar = seeds.free[interval, link * count + c] if len(old.queue) else 0.0
                worth = (free_bar - slopes.cruise[link * count + c]) / (1.0 - speed[link, PACE])
                speed_bar[link, PACE] += worth * driving(roads, speed, link, c, count, old, s)


@inlined
def _delay(
    ring: Floats, start: int, end: int, stride: int, c: int, step: int, lag: float, out_bar: float
) -> tuple[float, float]:
    """Return the adjoint of what is sent, and how that changes with the lag."""
    whole = signed(lag)
    ring[slot(start, end, step + 1, stride, c)] = out_bar
    early = ring[slot(start, end, step + whole, stride, c)]
    slope = ring[slot(start, end, step + whole + 1, stride, c)] - early
    return early + (lag - whole) * slope, slope


@inlined
def _pull(roads: Roads, pull: Floats, count: int, bar: State) -> None:
    for link in range(len(roads.capacity)):
        for k in range(signed(roads.cell_start[link]) * count, signed(roads.cell_start[link + 1]) * count):
            bar.cell[k] *= 1.0 - pull[link, 0]


@inlined
def _receive(
    roads: Roads, step: int, count: int, lines_bar: Lines, bar: State, b: Scratch, slopes: Slopes
) -> None:
    for link in range(len(roads.capacity)):
        first = signed(roads.cell_start[link]) * count
        start, end = roads.line_start[link], roads.line_start[link + 1]
        b.front[link] = 0.0
        if start == end:
            for c in range(count):
                b.inflow[link * count + c] = bar.cell[first + c]
            continue
        for c in range(count):
            transit = lines_bar.transit[link * count + c]
            arriving = bar.cell[first + c] - transit
            sent, slopes.line[link * count + c] = _delay(
                lines_bar.vehicles, start, end, count, c, step, roads.line_lag[link], arriving
            )
            b.inflow[link * count + c] = sent + transit - bar.room[link]
        start, end = roads.wave_start[link], roads.wave_start[link + 1]
        b.outflow[link], slopes.wave[link] = _delay(
            lines_bar.room, start, end, 1, 0, step, roads.wave_lag[link], bar.room[link]
        )


@inlined
def _enter(
    roads: Roads,
    arrivals: Floats,
    count: int,
    old: State,
    s: Scratch,
    bar: State,
    b: Scratch,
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
            here = old.origin[source * count + c] + arrivals[source * count + c]
            bar.origin[source * count + c] = stay + share * gain
            mean += gain * here
            s.inflow[link * count + c] = here * share
        if waiting > supply:
            b.limit[roads.supply_limit[link]] = mean / waiting
            for c in range(count):
                bar.origin[source * count + c] -= share * mean / waiting


@inlined
def _note_stops(
    layout: Layout,
    link: int,
    count: int,
    work: Work,
    old: State,
    new: State,
    s: Scratch,
    stops_bar: Floats,
    bar: State,
) -> tuple[float, float]:
    """Return the share of a link's outflow that has stopped, and the adjoint of that outflow."""
    outflow = leaving(layout, link, work, s)
    if old.queue[link] >= outflow:
        return 1.0, 0.0
    worth, share = 0.0, old.queue[link] / outflow
    for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
        for c in range(count):
            worth += stops_bar[link * count + c] * new.front[m * count + c] * work.served[m]
    bar.queue[link] = worth * s.scale[link] / outflow
    return share, -bar.queue[link] * share


@inlined
def _cross(
    layout: Layout,
    roads: Roads,
    first: int,
    end: int,
    interval: int,
    count: int,
    detail: bool,
    work: Work,
    old: State,
    new: State,
    s: Scratch,
    seeds: Sums,
    bar: State,
    b: Scratch,
) -> None:
    """Add the adjoint of these links' flows to ``b.demand``, and that of their class mix to the front."""
    for link in range(signed(first), signed(end)):
        stopped, outflow_bar = 0.0, 0.0
        if detail and old.queue[link] > 0.0:
            stopped, outflow_bar = _note_stops(
                layout, link, count, work, old, new, s, seeds.stops[interval], bar
            )
        for m in range(signed(layout.move_start[link]), signed(layout.move_start[link + 1])):
            share, target = s.scale[link] * work.served[m], signed(roads.move_target[m])
            waiting, mean = total(new.front, m, count), 0.0
            for c in range(count):
                stay = bar.front[m * count + c] + b.held[link * count + c]
                gain = b.inflow[target * count + c] - stay
                if detail:
                    gain += (
                        seeds.moved[interval, m * count + c]
                        + stopped * seeds.stops[interval, link * count + c]
                    )
                mean += gain * (
                    new.front[m * count + c] / waiting if count > 1 and waiting > 0.0 else 1.0 / count
                )
                bar.front[m * count + c] = stay + share * gain if count > 1 else stay
            if count > 1:
                for c in range(count):
                    bar.front[m * count + c] -= share * mean
            b.demand[m] += mean + b.outflow[link] + outflow_bar


@inlined
def _lags(
    layout: Layout, roads: Roads, count: int, work: Work, new: State, s: Scratch, slopes: Slopes, t: TablesBar
) -> None:
    for source in range(len(roads.source_link)):
        link = signed(roads.source_link[source])
        for c in range(count):
            t.line_lag[link] += s.inflow[link * count + c] * slopes.line[link * count + c]
    for m in range(len(roads.move_target)):
        link, target = signed(layout.move_input[m]), signed(roads.move_target[m])
        t.wave_lag[link] += s.demand[m] * work.served[m] * slopes.wave[link]
        if target < len(roads.capacity):
            for c in range(count):
                flow = new.front[m * count + c] * s.scale[link] * work.served[m]
                t.line_lag[target] += flow * slopes.line[target * count + c]


@inlined
def _phase(time: float, start: float, length: float, period: float) -> tuple[float, bool]:
    """Return the whole cycles from a window's start until ``time``, and whether it is green then."""
    cycles = np.floor((time - start) / period)
    return cycles, time - start - cycles * period < length


@inlined
def _set_budgets(
    layout: Layout,
    resources: Resources,
    window: Floats,
    step: int,
    wide: bool,
    work: Work,
    old: State,
    s: Scratch,
    bar: State,
    b: Scratch,
    budget_bar: Floats,
    t: TablesBar,
) -> None:
    for r in range(len(resources.limit)):
        price = b.limit[resources.limit[r]]
        if price == 0.0:
            continue
        if wide:
            t.unopposed[r] += price * s.permitted[r] / resources.unopposed[r]
            t.gap[r] -= price * s.permitted[r] * old.opposing[r]
            # A limit that has a price is spent, and those who use it pass nothing after that.
            if resources.limit[r] < len(layout.use_start) - 1:
                for u in range(
                    layout.use_start[resources.limit[r]], layout.use_start[resources.limit[r] + 1]
                ):
                    t.use_weight[u] -= price * s.demand[layout.use_move[u]] * work.served[layout.use_move[u]]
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
            time = time_of(resources, w, step, old)
            cycles, green = _phase(time, start, length, period)
            later_cycles, still_green = _phase(time + 1.0, start, length, period)
            turned = 1.0 * still_green - 1.0 * green
            t.window[w, 0] -= worth * turned
            t.window[w, 1] += worth * (later_cycles - cycles - turned)
            t.window[w, 2] -= worth * (later_cycles * still_green - cycles * green)


@inlined
def _hinder(
    resources: Resources, wide: bool, old: State, s: Scratch, bar: State, b: Scratch, t: TablesBar
) -> None:
    """Undo the part of `set_budgets` that `offer` reads."""
    for r in range(len(resources.limit)):
        worth = resources.blocking[r] * b.hindrance[resources.own_move[r]]
        if worth != 0.0 and s.permitted[r] > 0.0:
            gaps = np.exp(-resources.gap[r] * old.opposing[r])
            worth *= (1.0 + FEWEST_GAPS) * gaps / (gaps + FEWEST_GAPS) ** 2
            bar.opposing[r] += worth * resources.gap[r]
            if wide:
                t.gap[r] += worth * old.opposing[r]


@inlined
def _leave(
    cell: int,
    link: int,
    out_bar: Floats,
    out: int,
    extra: float,
    forward: float,
    count: int,
    general: bool,
    old: State,
    s: Scratch,
    bar: State,
    b: Scratch,
    slopes: Slopes,
) -> tuple[float, float]:
    """Update a cell's adjoint, given that of its outflow at ``out_bar[out]``.

    Return the adjoints of its bound and of ``forward``.
    """
    forward_bar = 0.0
    if s.bound[cell] == FREE:
        for c in range(count):
            gain = out_bar[out * count + c] - bar.cell[cell * count + c]
            bar.cell[cell * count + c] += forward * gain + extra
            if general:
                bar.cell[cell * count + c] += slopes.cruise[link * count + c]
            forward_bar += gain * old.cell[cell * count + c]
        return 0.0, forward_bar
    mean, content, slowness = 0.0, total(old.cell, cell, count), 1.0 / forward
    for c in range(count):
        held = b.held[link * count + c]
        saved = (held - slopes.cruise[link * count + c] if general else held) * slowness
        gain = out_bar[out * count + c] - bar.cell[cell * count + c] - saved
        mean += gain * (old.cell[cell * count + c] / content if count > 1 else 1.0)
        bar.cell[cell * count + c] += held + s.moving[cell] * gain + extra
        forward_bar += saved * old.cell[cell * count + c] * s.moving[cell] * slowness
    for c in range(count):
        bar.cell[cell * count + c] -= s.moving[cell] * mean
    return mean, forward_bar


@inlined
def _drop(
    roads: Roads,
    capacity_share: Floats,
    speed: Floats,
    count: int,
    wide: bool,
    s: Scratch,
    b: Scratch,
    share_bar: Floats,
    speed_bar: Floats,
    t: TablesBar,
) -> None:
    for d in range(len(roads.drop_link)):
        link = roads.drop_link[d]
        lost_bar = -b.limit[roads.supply_limit[link]] * capacity_share[link]
        if wide:
            speed_bar[link, MOST_FLOW] += lost_bar * roads.drop_share[d] * s.depth[d]
            share_bar[link] -= (
                b.limit[roads.supply_limit[link]] * speed[link, MOST_FLOW] * roads.drop_share[d] * s.depth[d]
            )
            t.drop_share[d] += lost_bar * speed[link, MOST_FLOW] * s.depth[d]
        if 0.0 < s.depth[d] < 1.0:
            queue_bar = lost_bar * speed[link, MOST_FLOW] * roads.drop_share[d]
            queue_bar /= roads.drop_lanes[d] * (BROKEN_VEH - ONSET_VEH)
            for f in range(roads.feeder_start[d], roads.feeder_start[d + 1]):
                feeder = signed(roads.feeder[f])
                held_bar = queue_bar * roads.feeder_stretch[f] if s.stretched[d] else queue_bar
                b.front[feeder] += held_bar
                for c in range(count):
                    b.held[feeder * count + c] += held_bar


@inlined
def _offer(
    layout: Layout,
    roads: Roads,
    split: Floats,
    capacity_share: Floats,
    speed: Floats,
    count: int,
    general: bool,
    wide: bool,
    old: State,
    new: State,
    s: Scratch,
    bar: State,
    b: Scratch,
    slopes: Slopes,
    split_bar: Floats,
    share_bar: Floats,
    speed_bar: Floats,
    t: TablesBar,
) -> None:
    for link in range(len(roads.capacity)):
        first, last = signed(roads.cell_start[link]), signed(roads.cell_start[link + 1]) - 1
        first_move, end_move = signed(layout.move_start[link]), signed(layout.move_start[link + 1])
        forward, price = speed[link, FORWARD], b.limit[roads.supply_limit[link]]
        room_bar, capacity_bar = (price, 0.0) if s.supply_bound[link] == ROOM else (0.0, price)
        if roads.line_start[link] != roads.line_start[link + 1]:
            bar.room[link] += room_bar
            room_bar = 0.0
        rooms_bar, filled_bar, forward_bar = 0.0, 0.0, 0.0
        for cell in range(first, last):
            rooms_bar += room_bar
            filled_bar += room_bar * total(old.cell, cell, count)
            extra = -roads.backward[link] * room_bar
            room_bar, own = _leave(
                cell, link, bar.cell, cell + 1, extra, forward, count, general, old, s, bar, b, slopes
            )
            forward_bar += own
            if s.bound[cell] != ROOM:
                room_bar, capacity_bar = 0.0, capacity_bar + room_bar
        end_bar = -roads.backward[link] * room_bar

        load_bar = 0.0
        if s.scale[link] < 1.0:
            load, scale_bar = 0.0, 0.0
            for m in range(first_move, end_move):
                load += total(new.front, m, count) * roads.move_headway[m] * (1.0 + s.hindrance[m])
                scale_bar += b.demand[m] * total(new.front, m, count)
            capacity_bar += scale_bar / load
            load_bar = -scale_bar / load * s.scale[link]
        for c in range(count):
            b.inflow[link * count + c] = (
                0.0  # no longer needed, so it takes the adjoint of the front's intake
            )
        for m in range(first_move, end_move):
            headway_bar = load_bar * (1.0 + s.hindrance[m])
            b.hindrance[m] = load_bar * roads.move_headway[m] * total(new.front, m, count)
            for c in range(count):
                bar.front[m * count + c] += s.scale[link] * b.demand[m] + headway_bar * roads.move_headway[m]
                b.inflow[link * count + c] += split[m * count + c] * bar.front[m * count + c]
                if wide:
                    split_bar[m * count + c] += (
                        bar.front[m * count + c] * old.cell[last * count + c] * s.moving[last]
                    )
                    t.move_headway[m] += headway_bar * new.front[m * count + c]
        space_bar, own = _leave(
            last, link, b.inflow, link, end_bar, forward, count, general, old, s, bar, b, slopes
        )
        for k in range(first_move * count, end_move * count):
            bar.front[k] += end_bar - space_bar + b.front[link]
        if wide:
            rooms_bar += room_bar
            speed_bar[link, FORWARD] += forward_bar + own
            speed_bar[link, MOST_FLOW] += capacity_bar * capacity_share[link]
            share_bar[link] += capacity_bar * speed[link, MOST_FLOW]
            t.backward[link] += rooms_bar * roads.jam[link] - filled_bar - room_bar * s.end[link]
            t.jam[link] += rooms_bar * roads.backward[link]
            t.front[link] += space_bar


@kernel
def pull_back_steps(
    layout: Layout,
    roads: Roads,
    resources: Resources,
    schedule: Schedule,
    controls: Controls,
    classes: int | None,
    in_general: bool | None,
    first_step: int,
    end_step: int,
    tape: Floats,
    spare: Floats,
    tally: Tally,
    seeds: Sums,
    state_bar: Floats,
    lines_bar: Lines,
    work: Work,
    s: Scratch,
    b: Scratch,
    slopes: Slopes,
    t: TablesBar,
) -> None:
    """Add to ``t`` the gradient of the sum of each tally times its seed.

    ``state_bar`` and ``lines_bar`` go in as the adjoints after these steps, and come out as those before.
    ``spare`` is room for one state. ``in_general`` is None for a run that has no detail and no speed limit,
    and needs no more than the plan's tables. That version is a fifth quicker.
    """
    count, links, nodes = class_count(classes), len(roads.capacity), len(layout.input_start) - 1
    bar, new = unpack(state_bar, roads, resources, count), unpack(spare, roads, resources, count)
    general = _is_given(in_general)
    wide, detail = general and len(t.jam) > 0, general and len(bar.queue) > 0
    for step in range(end_step - 1, first_step - 1, -1):
        old, interval = unpack(tape[step - first_step], roads, resources, count), tally.interval[step]
        split, speed = schedule.split[schedule.split_row[step]], controls.speed[controls.speed_row[step]]
        split_bar = t.split[schedule.split_row[step] if wide else 0]
        speed_bar = t.speed[controls.speed_row[step] if wide else 0]
        capacity_share = schedule.capacity_share[schedule.incident_row[step]]
        share_bar = t.capacity_share[schedule.incident_row[step] if wide else 0]
        budget_row, priority_row = controls.budget_row[step], controls.priority_row[step]
        set_budgets(resources, controls.budget[budget_row], controls.window, step, old, s)
        offer(layout, roads, split, capacity_share, speed, count, old, new, s)

        _note_queues(speed, step, count, general, tally, seeds, bar, b, slopes)
        for k in range(len(b.limit)):
            b.limit[k] = 0.0
        for m in range(len(b.demand)):
            b.demand[m] = 0.0
        if len(schedule.pull_row):
            _pull(roads, schedule.pull[schedule.pull_row[step]], count, bar)
        _receive(roads, step, count, lines_bar, bar, b, slopes)
        for k in range(len(old.queue) * count):
            lines_bar.transit[k] += seeds.free[interval, k]
        _enter(roads, schedule.demand[schedule.demand_row[step]], count, old, s, bar, b)
        later = unpack(tape[step + 1 - first_step], roads, resources, count)
        for r in range(len(resources.limit)):
            memory = 1.0 if later.opposing[r] > old.opposing[r] else resources.memory[r]
            for f in range(resources.foe_start[r], resources.foe_start[r + 1]):
                b.demand[resources.foe_move[f]] += memory * bar.opposing[r]
            if wide and later.opposing[r] < old.opposing[r]:
                t.memory[r] += bar.opposing[r] * (later.opposing[r] - old.opposing[r]) / memory
            bar.opposing[r] *= 1.0 - memory

        priority, priority_bar = controls.priority[priority_row], t.priority[priority_row]
        for node in range(nodes + 1):  # the links that end the network come last, and have none
            events = solve(layout, node, s.demand, s.limit, priority, DUST, work) if node < nodes else 0
            first, end = (
                signed(layout.input_start[node]),
                signed(layout.input_start[node + 1]) if node < nodes else links,
            )
            _cross(layout, roads, first, end, interval, count, detail, work, old, new, s, seeds, bar, b)
            pull_back(layout, node, events, s.demand, priority, work, b.demand, b.limit, priority_bar)
        _set_budgets(
            layout, resources, controls.window, step, wide, work, old, s, bar, b, t.budget[budget_row], t
        )
        if wide:
            for k in range(len(bar.origin)):
                t.demand[schedule.demand_row[step], k] += bar.origin[k]
            _pace(roads, speed, interval, count, old, s, seeds, slopes, speed_bar)
            if len(old.room):
                _lags(layout, roads, count, work, new, s, slopes, t)
        _drop(roads, capacity_share, speed, count, wide, s, b, share_bar, speed_bar, t)
        _offer(
            layout, roads, split, capacity_share, speed, count, general, wide, old, new, s, bar, b, slopes,
            split_bar, share_bar, speed_bar, t,
        )  # fmt: skip
        _hinder(resources, wide, old, s, bar, b, t)
