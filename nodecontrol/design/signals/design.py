"""Design a signal plan, from the user's settings to a plan with its evidence."""

from collections.abc import Collection

import numpy as np

from nodecontrol.design.effort import Effort, Progress, finishing
from nodecontrol.design.signals.assess import Assessor
from nodecontrol.design.signals.cycles import CycleRule
from nodecontrol.design.signals.optimise import Optimiser
from nodecontrol.design.signals.result import SearchRecord, SignalDesign
from nodecontrol.design.signals.settings import Settings, check_settings
from nodecontrol.design.signals.verdict import wins_in_model
from nodecontrol.design.signals.webster import webster_timings
from nodecontrol.engine.model import Model
from nodecontrol.errors import some
from nodecontrol.network.arguments import require
from nodecontrol.network.clock import Time
from nodecontrol.network.scenario import Scenario

_CANDIDATES = 12


def design_signals(
    scenario: Scenario,
    *,
    cycle: CycleRule = "own",
    cycle_bounds_s: tuple[float | None, float | None] | None = None,
    min_green_s: float | None = None,
    lock: Collection[str] = (),
    locked_signals: Collection[str] = (),
    samples: int = 6,
    spread: float = 0.03,
    seed: int = 0,
    start: Time | None = None,
    end: Time | None = None,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> SignalDesign:
    """Find the splits, offsets and cycles with the least delay, weighted by class.

    The order of the stages, the yellows and the all-reds never change. Ctrl-C or the time limit ends the
    search, and returns the best plan so far.

    Args:
        scenario: the roads, the traffic and the present signals.
        cycle: ``common`` gives all signals one cycle, and ``half`` lets some run it twice. ``own`` also lets
            a signal leave the common cycle, where that lowers delay.
        cycle_bounds_s: the shortest and the longest, either of which may be None; by default 30 and 150 s,
            widened to take in the present cycles.
        min_green_s: raises the minimum of every green that is not fixed.
        lock: any of ``splits``, ``offsets`` and ``cycle``, to keep at every signal.
        locked_signals: signals to keep as they are.
        samples: days of random arrivals and turns on which plans are compared. With 0, flows are steady.
        spread: the deviation of the factor that scales each source's demand on those days.
        seed: of all random draws.
        start: with ``end``, the part of the scenario's time to design for.
        time_limit_s: ends the search then. Without it the same input always gives the same plan.
        progress: called with what is being done, and the share of the work that is done.
    """
    require(scenario, Scenario, "scenario", "read_scenario(path)")
    effort = Effort(time_limit_s, progress)
    scenario = scenario.between(start, end)
    settings = check_settings(
        scenario, cycle, cycle_bounds_s, min_green_s, lock, locked_signals, samples, spread, seed
    )
    effort.stage("Simulating the signals as they stand", 0.03)
    model = Model(scenario)
    optimiser = Optimiser(model, settings, np.random.default_rng([settings.seed, 0]), effort)
    timings = optimiser.timings
    may_stay = optimiser.rules.allowed(timings.present)
    if may_stay:
        optimiser.tried.append((float(optimiser.local_delays(timings.present).sum()), timings.present))
    else:
        optimiser.judge(optimiser.rules.fallback())
    with effort.stoppable():
        optimiser.run()

    with finishing(progress):
        effort.stage("Checking the plan on other days", 1.0)
        ranked = sorted(optimiser.tried, key=lambda entry: entry[0])
        candidates = [timings.plan(x) for _, x in ranked[:_CANDIDATES]]
        finished = effort.status == "finished"
        assessor = Assessor(model, settings.seed, brief=not finished)
        baseline = assessor.evaluate(timings.plan(timings.present), exact=finished)
        design = assessor.evaluate(candidates[0], exact=finished)
        if may_stay and settings.samples and not wins_in_model(baseline, design):
            design = baseline
        free = [space for space in timings.spaces if space.signal.name not in settings.locked_signals]
        webster = assessor.evaluate(
            webster_timings(optimiser.loads, free, settings.cycle_bounds_s), errors=False
        )

    warnings = []
    if stuck := [space.signal.name for space in free if not space.consistent]:
        warnings.append(
            f"The bounds on the greens of {some(stuck)} keep their rings from meeting, so they stay."
        )
    if not may_stay:
        short = [space.signal.name for space in free if not space.allows(space.present)]
        rule = (
            f"a minimum or maximum green at {some(short)}" if short else "the bounds or the rule for cycles"
        )
        warnings.append(f"The present plan breaks {rule}, so it could not be kept.")
    assumptions, record = (
        _assumptions(settings, len(assessor.days)),
        SearchRecord(settings, tuple(candidates), may_stay),
    )
    return SignalDesign(baseline, design, webster, effort.status, assumptions, record, tuple(warnings))


def _assumptions(settings: Settings, other_days: int) -> tuple[str, ...]:
    rule = {"common": "all alike", "half": "all alike or half of that"}.get(
        settings.cycle, "alike where that helps"
    )
    shortest, longest = settings.cycle_bounds_s
    traffic = (
        f"random arrivals and turns, with each source's demand varied by {settings.spread:.0%}"
        if settings.samples
        else "steady flows"
    )
    lines = [
        f"The plan is designed for {traffic}, and checked on {other_days} other random days.",
        f"Cycles are from {shortest:g} to {longest:g} s, {rule}." * ("cycle" not in settings.lock),
        "The order of the stages, the yellows and the all-reds are unchanged.",
        f"Locked at every signal: {', '.join(settings.lock)}." * bool(settings.lock),
        f"Locked signals: {some(settings.locked_signals, 20)}." * bool(settings.locked_signals),
    ]
    return tuple(line for line in lines if line)
