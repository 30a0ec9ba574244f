"""The verdict and the warnings of a signal design."""

from typing import TYPE_CHECKING

import numpy as np

from nodecontrol._numbers import number
from nodecontrol._verdict import Verdict
from nodecontrol.design.evidence import Evaluation, design_warnings
from nodecontrol.errors import some

if TYPE_CHECKING:
    from nodecontrol.design.signals.result import SignalDesign, SumoEvidence


def signals_verdict(design: "SignalDesign") -> Verdict:
    """Judge by SUMO where it has confirmed the plan, and otherwise by the model's random days."""
    if not design.changed:
        return Verdict("Keep the present plan: nothing that was found is better.")
    if design.sumo and design.sumo.seeds:
        return _in_sumo(design.sumo)
    cut = 1 - np.mean(design.design.other_days_h) / max(float(np.mean(design.baseline.other_days_h)), 1e-9)
    return Verdict(
        f"In the model, the new plan {'cuts' if cut >= 0 else 'raises'} delay by {abs(cut):.1%} under random "
        f"traffic, and is better on {design.design._days_won(design.baseline)} days that the design did not "
        "see.",
        good=bool(cut > 0),
    )


def signals_warnings(design: "SignalDesign") -> tuple[str, ...]:
    return (
        *design._search_warnings,
        *design._sumo_warnings,
        *_overloads(design.design),
        *design_warnings(design.status, design.design),
    )


def _in_sumo(sumo: "SumoEvidence") -> Verdict:
    before = max(float(np.mean(sumo.baseline_delay_s_per_veh)), 1e-9)
    after = float(np.mean(sumo.design_delay_s_per_veh))
    seeds = "one fresh seed" if len(sumo.seeds) == 1 else f"{len(sumo.seeds)} fresh seeds"
    return Verdict(
        f"In SUMO, the new plan {'cuts' if after <= before else 'raises'} delay by "
        f"{abs(after / before - 1):.1%}, from {number(before)} to {number(after)} s a vehicle, on {seeds}.",
        good=after < before,
    )


def _overloads(evaluation: Evaluation) -> list[str]:
    """Return a warning, if there are movements whose demand exceeds their capacity."""
    table = evaluation.movements
    assert table is not None
    labels = table["label"][table["saturation"] > 1]
    over = dict.fromkeys(f"{label or f'{a}>{b}'} at {s}" for (s, a, b), label in labels.items())
    return [
        f"Demand exceeds capacity under this plan, in the busiest 15 minutes, for {some(list(over))}."
    ] * bool(over)
