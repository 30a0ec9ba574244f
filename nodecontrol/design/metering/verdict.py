"""The verdict and the warnings of a metering design."""

from typing import TYPE_CHECKING

import numpy as np

from nodecontrol._numbers import number
from nodecontrol._verdict import Verdict
from nodecontrol.design.evidence import Evaluation, design_warnings
from nodecontrol.engine.result import backed_up_min
from nodecontrol.errors import some

if TYPE_CHECKING:
    from nodecontrol.design.metering.result import MeteringDesign

_WORTHWHILE = 0.005


def metering_verdict(design: "MeteringDesign") -> Verdict:
    """Judge by what was minimised: the mean weighted delay on the days of the design."""
    before = float(np.mean(design.baseline.design_days_h))
    several = len(design.baseline.design_days_h) > 1
    what = "mean " * several + "weighted " * any(c.weight != 1 for c in design.scenario.classes) + "delay"
    if before < 0.01:
        return Verdict("There is no delay in this window, so there is nothing for metering to gain.")
    cuts = {name: 1 - np.mean(e.design_days_h) / before for name, e in _designed(design).items()}
    kept = " Every ramp queue stays within its limit." * bool(
        design.queue_limits_veh_per_lane and not _uncounted(design)
    )
    kept += " As the road stands, a queue passes its limit." * _breaks_limits(design)
    if all(abs(cut) < _WORTHWHILE for cut in cuts.values()):
        opening = (
            "Metering does not pay here" if design.status == "finished" else "The search was stopped early"
        )
        return Verdict(f"{opening}: no plan found changes {what} by as much as 0.5%.{kept}")
    parts = [
        f"{'designed priorities' if name == 'priorities' else 'meter rates'} "
        f"{'cut' if cut >= 0 else 'raise'} {'it' if k else what} by {abs(cut):.1%}"
        for k, (name, cut) in enumerate(cuts.items())
    ]
    gains = {name for name, cut in cuts.items() if cut >= _WORTHWHILE}
    lasting = gains - set(_fragile(design))
    kept += " Most of the gain is lost on other days." * bool(gains and not lasting)
    return Verdict(f"{', and '.join(parts).capitalize()}.{kept}", good=bool(lasting))


def bound_text(design: "MeteringDesign") -> str:
    if design.bound_h is None:
        return (
            f"There is no lower bound: {design.bound_note}. The plans are the best found, and not proved the "
            "best."
        )
    best = min(float(np.mean(e.design_days_h)) for e in _designed(design).values())
    gap = (
        f" The better plan is within {best / design.bound_h - 1:.1%} of that."
        if design.bound_h > 0.01
        else ""
    )
    control = "that keeps the queue limits" if design.queue_limits_veh_per_lane else "at all"
    return (
        f"No control {control} can bring delay below {number(design.bound_h)} h, by the linear "
        f"relaxation.{gap}"
    )


def metering_warnings(design: "MeteringDesign") -> tuple[str, ...]:
    lines = [
        f"The {name} lose most of their gain on other days, where they change delay by {change:+.1%}. "
        "Before you deploy them, design for more days, with --samples or --day."
        for name, change in _fragile(design).items()
    ]
    if spilling := _uncounted(design):
        lines.append(
            f"The queue of {some(spilling)} reaches back onto a road that other traffic shares. That part is "
            "in the delay, but not in the ramp's queue or its limit. Lower the limit to keep it on the ramp."
        )
    return (*design._search_warnings, *lines, *design_warnings(design.status, design.design))


def _designed(design: "MeteringDesign") -> dict[str, Evaluation]:
    return {name: e for name, e in design.evaluations.items() if name != "baseline"}


def _fragile(design: "MeteringDesign") -> dict[str, float]:
    """Return the plans that keep under half of their gain on other days, with the change of delay there."""
    before = np.mean(design.baseline.design_days_h), np.mean(design.baseline.other_days_h or 0.0)
    found = {}
    for name, plan in _designed(design).items() if min(before) > 0.01 else ():
        own, other = np.mean(plan.design_days_h) / before[0] - 1, np.mean(plan.other_days_h) / before[1] - 1
        if own < -_WORTHWHILE and other > own / 2:
            found[name] = float(other)
    return found


def _breaks_limits(design: "MeteringDesign") -> bool:
    queues = design.queues()
    return bool((queues["baseline"] > queues["limit"]).any())


def _uncounted(design: "MeteringDesign") -> list[str]:
    """Return the ramps whose queue a plan lets grow onto a link that does not lead to them alone."""
    graph, spilling = design.scenario.graph, []
    for ramp in design.ramps:
        own = graph.approach(ramp)
        entrances = [name for name in own if any(feeder.name not in own for feeder in graph.previous(name))]
        if any(backed_up_min(plan.result, name) for name in entrances for plan in _designed(design).values()):
            spilling.append(ramp)
    return spilling
