"""The verdicts and the warnings of a closed-loop run and of a comparison."""

import math
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from nodecontrol._numbers import number, signed_percent
from nodecontrol._verdict import Verdict
from nodecontrol.control.setup import Setup
from nodecontrol.engine.review import scenario_warnings
from nodecontrol.engine.verdict import delay_text, still_queued
from nodecontrol.network.clock import seconds

if TYPE_CHECKING:
    from nodecontrol.control.comparison import Comparison
    from nodecontrol.control.result import ClosedLoopResult

_SHOWN_EXCESS = 0.01  # of a queue limit
_checked: WeakKeyDictionary[Setup, tuple[str, ...]] = WeakKeyDictionary()


def setup_warnings(setup: Setup) -> tuple[str, ...]:
    """Return the warnings that all runs of an experiment share. They are worked out once for it."""
    if setup not in _checked:
        scenario = setup.scenario
        idle = [
            f"The incident on {own.link} lies outside the window of the runs, so it has no effect."
            for own in setup.disturbances.incidents
            if seconds(own.end) <= scenario.start or seconds(own.start) >= scenario.end
        ]
        _checked[setup] = (*idle, *scenario_warnings(scenario))
    return _checked[setup]


def run_verdict(run: "ClosedLoopResult") -> str:
    return delay_text(run._vehicles, run.delay_veh_h) + " A ramp's queue passes its limit." * _over_limit(run)


def run_warnings(run: "ClosedLoopResult") -> tuple[str, ...]:
    return (*_conduct("The controller", [run]), *_unfinished([run]), *run._setup_warnings)


def comparison_verdict(comparison: "Comparison") -> Verdict:
    """Less delay is no plain win where it comes with queues beyond their limits."""
    found, delays = _by_delay(comparison), _delays(comparison)
    over = [name for name in delays if any(map(_over_limit, comparison.results[name].values()))]
    if not delays or (best := min(delays, key=delays.__getitem__)) not in over:
        return found
    if kept := [name for name in delays if name not in over]:
        keeper = min(kept, key=delays.__getitem__)
        note = f"{best} exceeds the queue limit; the best that keeps it is '{keeper}'."
    else:
        note = "No controller keeps the queue limit in every run."
    return Verdict(f"{found.text} {note}")


def comparison_warnings(comparison: "Comparison") -> tuple[str, ...]:
    lines, results = [], comparison.results
    repeated = [{run.delay_veh_h for run in own.values()} for own in results.values() if len(own) > 1]
    if comparison.status != "finished":
        lines.append("The comparison was interrupted, so some runs are missing.")
    elif any(map(any, repeated)) and all(len(delays) == 1 for delays in repeated):
        lines.append("The runs do not differ, so the intervals say nothing of chance. Add a disturbance.")
    for name, own in results.items():
        if failed := [failure for failure in comparison.failures if failure.controller == name]:
            lines.append(
                f"{name}: {len(failed)} of {len(comparison.seeds)} runs are left out. "
                f"With seed {failed[0].seed}, {failed[0].cause}"
            )
        lines += _conduct(name, own.values())
    left = [f"{name}: {line}" for name, own in results.items() for line in _unfinished(own.values())]
    return (*lines, *comparison._setup_warnings, *left)


def _delays(comparison: "Comparison") -> dict[str, float]:
    return {name: comparison.mean(name).mean for name, results in comparison.results.items() if results}


def _by_delay(comparison: "Comparison") -> Verdict:
    delays = _delays(comparison)
    if not delays:
        return Verdict("No run finished.")
    baseline, others = comparison.baseline, [name for name in delays if name != comparison.baseline]
    best = min(others or delays, key=delays.__getitem__)
    change = comparison.change(best)
    if not others or math.isnan(change.mean):
        return Verdict(f"Under {best}, delay is {number(delays[best])} veh-h.")
    if change.mean >= 0:
        return Verdict(f"No controller has less delay than {baseline}.")
    text = f"{best} has the least delay: {-change.mean:.1%} less than {baseline}"
    if change.runs < 2:
        return Verdict(f"{text}, in one run. More runs would tell whether that is chance.")
    text += (
        f" ({signed_percent(change.low)} to {signed_percent(change.high)} over {change.runs} paired runs)."
    )
    return Verdict(text + " That may be chance." * (change.high >= 0), good=change.high < 0)


def _over_limit(run: "ClosedLoopResult") -> bool:
    return run.queue_excess_share > _SHOWN_EXCESS


def _conduct(name: str, runs: Collection["ClosedLoopResult"]) -> Iterator[str]:
    """Yield the ways in which a controller did not do as it was asked."""
    if count := sum(map(_over_limit, runs)):
        share = f" in {count} of {len(runs)} runs" * (len(runs) > 1)
        yield (
            f"{name} exceeds the queue limit{share}. At worst, a ramp's queue is "
            f"{1 + max(run.queue_excess_share for run in runs):.2f} times its limit."
        )
    if any("queue limits raised" in run.events for run in runs):
        yield f"{name} could not keep the queue limits, and for a time planned for higher ones."
    if hits := sum(run.events.get("time limit", 0) for run in runs):
        yield f"{name} ran out of time {hits} times, so its results depend on the machine."


def _unfinished(runs: Collection["ClosedLoopResult"]) -> list[str]:
    """SUMO runs on after the window, so only the model leaves the delay of a last queue out."""
    ends = [(run.queued_veh[-1], run._vehicles, run.times_s[-1]) for run in runs if run._plant == "model"]
    return still_queued(*np.mean(ends, axis=0)) if ends else []
