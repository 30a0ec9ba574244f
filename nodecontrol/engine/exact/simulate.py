"""Simulate in continuous time, and turn the counts into measures."""

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.engine.exact import profile_kernel
from nodecontrol.engine.exact.layout import Curves
from nodecontrol.engine.exact.model import ExactModel
from nodecontrol.engine.exact.result import ExactResult, Lanes
from nodecontrol.engine.exact.run import Run, count_slack, run
from nodecontrol.engine.exact.waves import Count, Waves
from nodecontrol.engine.result import Balance, Measures, add_up
from nodecontrol.network.plan import Plan, plan_notes
from nodecontrol.network.scenario import Scenario

DEFAULT_TOLERANCE_VPH = 0.1


def simulate_exactly(scenario: Scenario, plan: Plan, interval_s: float, tolerance_vph: float) -> ExactResult:
    model = ExactModel(scenario, plan)
    done = run(model, interval_s, tolerance_vph)
    merged, shifted = int(done.merged.sum()), float(done.shifted.sum()) / 3600
    notes = list(model.notes)
    if merged:
        notes.append(
            f"A tolerance of {tolerance_vph:g} veh/h merged {merged:,} waves. That lost no vehicle, and "
            f"shifted the counts by at most {shifted:.2g} veh-h in all."
        )
    return ExactResult(
        scenario=scenario,
        plan=plan,
        engine="exact",
        step_s=None,
        times_s=scenario.start + done.tally.edges,
        vehicles=_balance(model, done),
        notes=(*notes, *plan_notes(plan, scenario)),
        _measures=_measures(model, done, count_slack(tolerance_vph)),
        _fields={},
        events=done.events,
        tolerance_vph=tolerance_vph,
        merged_waves=merged,
        shifted_veh_h=shifted,
        _stretches=_stretches(model, done, count_slack(tolerance_vph)),
    )


def _measures(model: ExactModel, done: Run, slack: float) -> Measures:
    """The tally's queue stands at a link's end. A real one reaches back, and has driving left to do."""
    tally, links = done.tally, len(model.links)
    free, lacking = np.zeros((2, links, len(tally.edges), model.classes))
    # A queue at an edge shows in the intervals on both sides of it.
    queued = np.zeros((links, len(tally.edges)))
    queued[:, 1:] = tally.peak[:, :links].T
    queued[:, 1:-1] = np.minimum(queued[:, 1:-1], queued[:, 2:])
    for k, road in enumerate(model.roads):
        profile_kernel.integrate(done.curves, k, road, tally.edges, queued[k], free[k], lacking[k])
    driven, postponed = (np.diff(sums, axis=1).swapaxes(0, 1) for sums in (free - lacking, lacking))
    delay, peak = tally.held[:, :links] + postponed, tally.peak[:, :links].copy()
    delay[:, model.fed] += tally.held[:, links:]
    peak[:, model.fed] += tally.peak[:, links:]
    # A queue that leaves above the diagram's peak wins time back. That comes off the delay before it.
    so_far = np.minimum.accumulate(delay.cumsum(axis=0)[::-1], axis=0)[::-1]
    delay = np.diff(np.maximum(so_far, 0), axis=0, prepend=0)
    peak = np.maximum(peak, delay.sum(axis=2) / np.diff(tally.edges)[:, None])
    driven, moved = np.maximum(driven, 0) / model.pce, tally.moved[:, : len(model.moves)] / model.pce
    left = add_up(moved, [model.index[source] for source, _ in model.moves], links)
    stopped = [_stopped(model, done, k, slack) for k in range(links)]
    return model.link_sums(delay / model.pce, driven, peak, moved, left * np.transpose(stopped)[:, :, None])


def _stopped(model: ExactModel, done: Run, link: int, slack: float) -> Floats:
    """Return, by interval, the share of those who left a link that left later than free flow would have."""
    entered, left, edges = _count(done.curves, 2 * link), _count(done.curves, 2 * link + 1), done.tally.edges
    driving = model.roads[link].length / model.roads[link].free_speed
    times = np.unique(np.clip(np.concatenate([entered.time + driving, left.time, edges]), 0, edges[-1]))
    middles = (times[1:] + times[:-1]) / 2
    passed, rate = left.at(middles)
    noise = slack * np.count_nonzero(done.merged[2 * link : 2 * link + 2]) + 1e-9 * (1 + passed)
    queued = entered.at(middles - driving)[0] - passed > noise
    interval, vehicles = np.searchsorted(edges[1:-1], middles), rate * np.diff(times)
    stops, total = (np.bincount(interval, own, len(edges) - 1) for own in (vehicles * queued, vehicles))
    return stops / np.maximum(total, 1e-300)


def _count(curves: Curves, line: int) -> Count:
    own = slice(curves.start[line], curves.start[line + 1])
    return Count(curves.time[own], curves.passed[own], curves.rate[own])


def _balance(model: ExactModel, done: Run) -> Balance:
    """Those inside are read from the counts, and those that left from the flows, so the sum is a check."""
    curves, end = done.curves, done.tally.edges[-1]

    def vehicles(link: int, line: int, time: float) -> float:
        """Return the count of one of the link's lines in vehicles, by their classes in order of entry."""
        number = _count(curves, line).at(time)[0]
        passed = _count(curves, 2 * link).passed
        k = int(curves.start[2 * link]) + max(int(np.searchsorted(passed, number, side="right")) - 1, 0)
        by_class: Floats = curves.class_passed[k] + curves.class_share[k] * (number - curves.passed[k])
        return float((by_class / model.pce).sum())

    links = len(model.links)
    held = [
        max(vehicles(k, 2 * k, end) - vehicles(k, 2 * k + 1, end), 0.0) for k in range(links + len(model.fed))
    ]
    exits = [m for m, (_, target) in enumerate(model.moves) if not target]
    return Balance(
        initial=sum(vehicles(k, 2 * k, 0.0) for k in range(links)),
        arrived=float(np.diff([*model.arrival_times, end]) @ (model.arrivals / model.pce).sum(axis=(1, 2))),
        exited=float((done.tally.moved[:, exits] / model.pce).sum()),
        inside=sum(held[:links]),
        waiting=sum(held[links:], 0.0),
    )


def _stretches(model: ExactModel, done: Run, slack: float) -> dict[str, list[list[Lanes]]]:
    moved = done.tally.moved.sum(axis=(0, 2))
    groups = [
        Lanes(
            Waves(
                model.roads[k],
                _count(done.curves, 2 * k),
                _count(done.curves, 2 * k + 1),
                slack * np.count_nonzero(done.merged[2 * k : 2 * k + 2]),
            ),
            group.link.lanes,
            {target: moved[model.move_index[group.link.name, target]] for target in group.splits.targets},
        )
        for k, group in enumerate(model.groups)
    ]
    stretches = {}
    for link in model.scenario.links:
        own, ends = model.index[link.name], model.ends[link.name]
        trunk = [] if ends == [own] else [[groups[own]]]
        stretches[link.name] = [*trunk, [groups[k] for k in ends]]
    return stretches
