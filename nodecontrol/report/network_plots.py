"""Pictures of a design with the user's own objective."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from nodecontrol.report.style import COLOURS, WIDTH_IN, clock_ticks, short

if TYPE_CHECKING:
    from nodecontrol.design.custom import NetworkDesign

_MOST_NAMES = 12


def design_chart(design: "NetworkDesign") -> Figure:
    """One panel for each input, and one for the vehicles held up. A gap is a meter or a limit that is off."""
    times, table = design.result.times_s, design.to_pandas()
    figure = Figure(figsize=(WIDTH_IN, 2.1 * (len(design.inputs) + 1)))
    *panels, last = figure.subplots(len(design.inputs) + 1)
    timed = [last]
    for axes, (kind, values) in zip(panels, design.inputs.items(), strict=True):
        names, values = [short(name) for name in table[kind]], np.where(np.isinf(values), np.nan, values)
        axes.set_title(kind, loc="left")
        if len(values) == 1:
            axes.bar(range(len(names)), values[0], 0.6, color=COLOURS["design"])
            axes.set_xticks(*((range(len(names)), names) if len(names) <= _MOST_NAMES else ([],)))
            continue
        timed.append(axes)
        for name, own in zip(names, values.T, strict=True):
            axes.stairs(own, times, baseline=None, label=name, linewidth=1.6)
        if kind == "priorities":
            axes.set_yscale("symlog")
        if len(names) <= _MOST_NAMES:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + (len(names) > 6))
    for name, label, result in (
        ("baseline", "as it stands", design.baseline),
        ("design", "design", design.result),
    ):
        held = result.links(by_time=True)["mean_queue_veh"].to_numpy().reshape(len(times) - 1, -1).sum(axis=1)
        last.stairs(held, times, baseline=None, label=label, color=COLOURS[name], linewidth=1.6)
    last.set_title("vehicles held up", loc="left")
    last.legend(loc="upper left", bbox_to_anchor=(1, 1))
    for axes in timed:
        axes.set(xlim=times[[0, -1]], ylim=(0, 1.05 * axes.get_ylim()[1]))
        clock_ticks(axes.xaxis, times[-1] - times[0])
    return figure
