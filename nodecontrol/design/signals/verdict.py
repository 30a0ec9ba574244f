"""The verdict and the warnings of a signal design."""

from collections.abc import Sequence

import numpy as np

from nodecontrol._numbers import number
from nodecontrol._verdict import Verdict
from nodecontrol.design.evidence import Evaluation
from nodecontrol.errors import some


def model_verdict(baseline: Evaluation, design: Evaluation) -> Verdict:
    """Judge by the days of random traffic."""
    cut = 1 - np.mean(design.other_days_h) / max(float(np.mean(baseline.other_days_h)), 1e-9)
    return Verdict(
        f"In the model, the new plan {'cuts' if cut >= 0 else 'raises'} delay by {abs(cut):.1%} under random "
        f"traffic, and is better on {design._days_won(baseline)} days that the design did not see.",
        good=bool(cut > 0),
    )


def sumo_verdict(baseline_s_per_veh: Sequence[float], design_s_per_veh: Sequence[float]) -> Verdict:
    """Judge by SUMO's delay on each seed that chose no plan."""
    before, after = max(float(np.mean(baseline_s_per_veh)), 1e-9), float(np.mean(design_s_per_veh))
    seeds = "one fresh seed" if len(design_s_per_veh) == 1 else f"{len(design_s_per_veh)} fresh seeds"
    return Verdict(
        f"In SUMO, the new plan {'cuts' if after <= before else 'raises'} delay by "
        f"{abs(after / before - 1):.1%}, from {number(before)} to {number(after)} s a vehicle, on {seeds}.",
        good=after < before,
    )


def overloads(evaluation: Evaluation) -> list[str]:
    """Return a warning, if there are movements whose demand exceeds their capacity."""
    table = evaluation.movements
    assert table is not None
    labels = table["label"][table["saturation"] > 1]
    over = dict.fromkeys(f"{label or f'{a}>{b}'} at {s}" for (s, a, b), label in labels.items())
    return [
        f"Demand exceeds capacity under this plan, in the busiest 15 minutes, for {some(list(over))}."
    ] * bool(over)
