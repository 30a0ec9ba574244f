"""Design ramp metering, from the user's settings to plans with their evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.bound import Relaxation, Relaxed, obstacle
from nodecontrol.design.effort import Effort, Progress, finishing
from nodecontrol.design.evidence import Evaluation, exact_delay, weighted_delay
from nodecontrol.design.metering.optimise import Optimiser
from nodecontrol.design.metering.ramps import (
    PRIORITY_BOUNDS,
    RATE_BOUNDS_VPHPL,
    QueueLimit,
    Ramps,
    choose_ramps,
    unavoidable_queues,
)
from nodecontrol.design.metering.real_days import passed_limits, resting_on_drop
from nodecontrol.design.metering.result import MeteringDesign
from nodecontrol.design.metering.variables import Priorities, Rates
from nodecontrol.design.sampling import MAX_DAYS, aligned_days, cut_days, held_back, other_day
from nodecontrol.design.threads import in_threads
from nodecontrol.engine.model import Model
from nodecontrol.engine.result import SimulationResult
from nodecontrol.engine.scenario_warnings import scenario_warnings
from nodecontrol.engine.simulate import simulate
from nodecontrol.errors import InfeasibleError, InputError, some
from nodecontrol.network.arguments import check_number, listed, require
from nodecontrol.network.clock import Time, clock
from nodecontrol.network.plan import Plan
from nodecontrol.network.rules import Range
from nodecontrol.network.scenario import Scenario

_OTHER_DAYS = 10
_ONE_CAR_PER_GREEN_VPHPL = 900


def design_metering(
    scenario: Scenario | Mapping[str, Scenario],
    *,
    ramps: Sequence[str] | None = None,
    interval_min: int = 5,
    queue_limit: QueueLimit = None,
    priority_bounds: tuple[float, float] = PRIORITY_BOUNDS,
    rate_bounds_vphpl: tuple[float, float] = RATE_BOUNDS_VPHPL,
    days: Sequence[Scenario] = (),
    hold_back: int | None = None,
    samples: int = 0,
    spread: float = 0.03,
    seed: int = 0,
    start: Time | None = None,
    end: Time | None = None,
    bound: bool = True,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> MeteringDesign:
    """Find the priority schedule, and the meter rates, with the least delay.

    Ctrl-C or the time limit ends the search, and returns the best plans so far.

    Args:
        scenario: one day, or the real days of a calibrated road by their names, as from `read_days`.
        ramps: the links to meter; by default every ``on_ramp``.
        interval_min: how long each value of the plan holds.
        queue_limit: vehicles per lane, for all ramps or by name. It holds on every day of the design.
        priority_bounds: the lowest and the highest priority, on the scale of veh/h of capacity.
        rate_bounds_vphpl: what a meter can run while it is on. It may always be off.
        days: the same roads on further days. One plan is designed for the mean of all.
        hold_back: the real days to keep from the design, for its verdict; by default a third.
        samples: this many more days are drawn, by scaling the demand of each source.
        spread: the standard deviation of that scale. Other such days test the plans afterwards.
        seed: of the sampled days.
        start: with ``end``, another window than the scenario's own.
        time_limit_s: without one, the same input always gives the same plan.
        bound: whether to solve the linear relaxation, where it is small enough.
        progress: called with what is being done, and the share of the work that is done.

    Raises:
        InfeasibleError: no plan was found within the queue limits. It names the ramps and the times.
    """
    real, designed, judging = dict[str, Scenario](), list[str](), list[str]()
    if isinstance(scenario, Mapping):
        real, (designed, judging) = dict(scenario), held_back(scenario, hold_back)
        scenario, days = real[designed[0]], [*(real[name] for name in designed[1:]), *listed("days", days)]
    elif hold_back:
        raise InputError(
            "Only the days of a calibrated road can be held back. Give its folder, or read_days(folder)."
        )
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    check_number("The interval", interval_min, Range(1, 10_080, hint="It is in minutes."), whole=True)
    check_number("samples", samples, Range(0, MAX_DAYS), whole=True)
    check_number("spread", spread, Range(0, 0.5, hint="Write 3% as 0.03."))
    check_number("seed", seed, Range(0, 2**63), whole=True)
    effort = Effort(time_limit_s, progress)
    whole, days, scenario = scenario, listed("days", days), scenario.between(start, end)
    chosen = choose_ramps(scenario, ramps, queue_limit, priority_bounds, rate_bounds_vphpl)
    design_rng, test_rng = np.random.default_rng(int(seed)).spawn(2)
    given = [scenario, *aligned_days(days, scenario)]
    all_days = given + [other_day(given[k % len(given)], design_rng, spread) for k in range(int(samples))]
    labels = [f"day {k + 1}" for k in range(len(given))] + [f"sample {k + 1}" for k in range(int(samples))]
    labels[: len(designed)] = designed
    unseen = aligned_days([real[name] for name in judging], scenario)
    labels = labels if len(labels) > 1 else [""]

    effort.stage("Simulating the road as it stands", 0.03)
    models = [Model(day, metered=chosen.names) for day in all_days]
    if faults := [
        _on(label, f) for m, label in zip(models, labels, strict=True) for f in unavoidable_queues(m, chosen)
    ]:
        raise InfeasibleError(*faults)
    times = np.arange(scenario.start, scenario.end - 1e-6, interval_min * 60.0)
    optimisers = [
        Optimiser(Priorities([Model(day) for day in all_days], chosen, times), effort),
        Optimiser(Rates(models, chosen, times), effort),
    ]
    relaxed = _search(
        optimisers, models, chosen, effort, obstacle(models) if bound else "it was not asked for"
    )

    with finishing(progress):
        effort.stage("Checking the plans as written", 0.96)
        found, warnings = _confirm(optimisers, all_days, labels, chosen, relaxed, effort)

        if unseen:  # the verdict rests on these, however the search ended
            effort.stage("Trying the plans on the days held back", 1.0)
            warnings += passed_limits(found, dict(zip(judging, unseen, strict=True)), chosen)
            found = _tested(found, unseen)

    if real and effort.status != "interrupted":
        warnings += resting_on_drop(found, unseen or given)
    if effort.status == "finished" and not unseen:
        with effort.stoppable():
            effort.stage("Trying the plans on other days", 1.0)
            others = [other_day(given[k % len(given)], test_rng, spread) for k in range(_OTHER_DAYS)]
            found = _tested(found, others)
    return MeteringDesign(
        baseline=found["baseline"],
        priorities=found.get("priorities"),
        rates=found.get("rates"),
        bound_h=relaxed.delay,
        bound_note=relaxed.reason,
        status=effort.status,
        ramps=tuple(chosen.names),
        times_s=times,
        queue_limits_veh_per_lane={
            name: limit / scenario.graph.link[name].lanes for name, limit in chosen.queue_limits.items()
        },
        assumptions=(
            *_assumptions(chosen, interval_min, len(given), int(samples), spread),
            *[f"The design saw {some(designed, 12)}. The pictures are of the first."] * bool(designed),
        ),
        _search_warnings=(
            *warnings,
            *(cut_days(days, scenario) if whole == scenario else ()),
            *_further_days_warnings(given, labels),
        ),
        held_back=tuple(judging),
    )


def _further_days_warnings(given: list[Scenario], labels: list[str]) -> list[str]:
    """Return what `check` says of the further days, and not of the first."""
    first = scenario_warnings(given[0]) if given[1:] else ()
    return [
        f"{label.capitalize()}: {line}"
        for day, label in zip(given[1:], labels[1:], strict=False)
        for line in scenario_warnings(day)
        if line not in first
    ]


def _search(
    optimisers: list[Optimiser], models: list[Model], ramps: Ramps, effort: Effort, no_bound: str
) -> Relaxed:
    relaxed = Relaxed(None, no_bound or "the search was stopped before the relaxation was solved")
    with effort.stoppable():
        relaxation = None if no_bound else Relaxation(models, ramps.names, ramps.queue_limits, effort)
        # Both kinds get their starts first, so that an early stop leaves a fair plan of each.
        effort.stage("Trying feedback rules", 0.1)
        for optimiser in optimisers:
            optimiser.try_rules()
        optimisers[0].improve(until=0.45)
        if relaxation is not None:
            effort.stage("Solving the relaxation for a lower bound", 0.5)
            relaxed = relaxation.wait()
            if relaxed.flows is not None:
                optimisers[1].offer_flows(
                    _ramp_flows(models[0], ramps, optimisers[1].variables.scale.times_s, relaxed.flows)
                )
        optimisers[1].improve(until=0.93)
    return relaxed


def _ramp_flows(model: Model, ramps: Ramps, times_s: Floats, flows: Floats) -> Floats:
    sums = np.zeros((len(times_s), len(ramps.names)))
    np.add.at(
        sums,
        model.grid.rows(times_s),
        np.stack([flows[:, model.ends[name]].sum(axis=1) for name in ramps.names], axis=1),
    )
    return sums


def _confirm(
    optimisers: list[Optimiser],
    days: list[Scenario],
    labels: list[str],
    ramps: Ramps,
    relaxed: Relaxed,
    effort: Effort,
) -> tuple[dict[str, Evaluation], list[str]]:
    """Return the plans that keep the limits as they are written, with the baseline, and the warnings."""
    runs, warnings = {}, []
    for optimiser in optimisers:
        name = optimiser.variables.name
        results, faults = _as_written(optimiser, days, labels, ramps)
        if faults:
            verdict = f"No {name} can keep" if relaxed.infeasible else f"No {name} were found that keep"
            stopped = " before the search was stopped" * (
                effort.status != "finished" and not relaxed.infeasible
            )
            warnings += [
                f"{verdict} the queue limits{stopped}. Raise the limits, or widen the bounds.",
                *faults,
            ]
        else:
            runs[name] = results
    if not runs:
        raise InfeasibleError(*warnings)
    if "rates" in runs and ramps.rate_bounds_vphpl[1] == np.inf:
        warnings += _fast_meters(runs["rates"][0].plan, ramps)
    runs["baseline"] = _on_each(days, Plan())
    return {
        name: Evaluation(own[0], tuple(r.weighted_delay_h for r in own)) for name, own in runs.items()
    }, warnings


def _as_written(
    optimiser: Optimiser, days: list[Scenario], labels: list[str], ramps: Ramps
) -> tuple[list[SimulationResult], list[str]]:
    """Simulate the roundest version of the best point that keeps the limits and its gain."""
    optimiser.rest_idle()
    optimiser.add_margins()
    best = optimiser.best
    for plan in optimiser.variables.plans(best.x):
        results = _on_each(days, plan)
        faults = [
            _on(label, f)
            for r, label in zip(results, labels, strict=True)
            for f in _overflows(r, ramps, optimiser.variables.name)
        ]
        if best.excess or (
            not faults and np.mean([r.weighted_delay_h for r in results]) <= best.cost * 1.002 + 1e-6
        ):
            break
    return results, faults


def _tested(found: dict[str, Evaluation], others: list[Scenario]) -> dict[str, Evaluation]:
    """Add each plan's delay on other days, and on the exact engine."""
    delays = in_threads(lambda day: [weighted_delay(day, e.plan) for e in found.values()], others)
    return {
        name: replace(e, other_days_h=own, exact_delay_veh_h=exact_delay(e.result.scenario, e.plan))
        for (name, e), own in zip(found.items(), zip(*delays, strict=True), strict=True)
    }


def _on_each(days: list[Scenario], plan: Plan) -> list[SimulationResult]:
    return in_threads(lambda day: simulate(day, plan), days)


def _overflows(result: SimulationResult, ramps: Ramps, name: str) -> list[str]:
    faults = []
    for ramp, limit in ramps.queue_limits.items():
        per_lane, queue = limit / result.scenario.graph.link[ramp].lanes, result.queue_per_lane(ramp)
        if (over := np.flatnonzero(queue > per_lane)).size:
            faults.append(
                f"{ramp}: under the nearest {name}, its queue is over {per_lane:g} veh/lane between "
                f"{clock(result.times_s[over[0]])} and {clock(result.times_s[over[-1] + 1])}, and reaches "
                f"{queue.max():.1f} at {clock(result.times_s[queue.argmax()])}."
            )
    return faults


def _fast_meters(plan: Plan, ramps: Ramps) -> list[str]:
    fast = [
        name
        for name, lanes in zip(ramps.names, ramps.lanes, strict=True)
        if any(_ONE_CAR_PER_GREEN_VPHPL * lanes < rate < np.inf for rate in plan.rates_vph[name].values)
    ]
    advice = (
        f"Rates at {some(fast)} pass {_ONE_CAR_PER_GREEN_VPHPL} veh/h/lane, about the most at one car per "
        "green. If those meters cannot release platoons, set a highest rate."
    )
    return [advice] if fast else []


def _on(label: str, fault: str) -> str:
    return f"On {label}, {fault}" if label else fault


def _assumptions(ramps: Ramps, interval_min: int, days: int, samples: int, spread: float) -> tuple[str, ...]:
    designed_for = (
        "one day" if days + samples == 1 else f"the mean of {days} given and {samples} sampled days"
    )
    slowest, fastest = ramps.rate_bounds_vphpl
    top = f"{fastest:,g}" if fastest < np.inf else "its ramp's capacity"
    return (
        f"The plans are designed for {designed_for}, and change every {interval_min:g} minutes.",
        f"A sampled day scales the demand of each source at random, with a deviation of {spread:.1%}.",
        "Priorities lie between {:,g} and {:,g}. A link's default is its capacity in veh/h.".format(
            *ramps.priority_bounds
        ),
        f"A meter is off, or runs between {slowest:,g} veh/h/lane and {top}.",
        "A ramp's queue counts the vehicles held up on it and those waiting to enter it."
        + " No queue has a limit." * (not ramps.queue_limits),
    )
