"""Plots of closed-loop runs: all controllers on one chart, or one run alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from nodecontrol.errors import InputError
from nodecontrol.report.style import COLOURS, WIDTH_IN, clock_ticks, short

if TYPE_CHECKING:
    from nodecontrol.control.comparison import Comparison
    from nodecontrol.control.result import ClosedLoopResult


def comparison_plot(comparison: "Comparison") -> Figure:
    names = [name for name, results in comparison.results.items() if results]
    if not names:
        raise InputError("No run finished, so there is nothing to plot. The comparison's warnings say why.")
    return delays(comparison, names)


def run_plot(run: "ClosedLoopResult") -> Figure:
    return _held_up([[run]], [COLOURS["design"]])


def delays(comparison: "Comparison", names: Sequence[str]) -> Figure:
    """Each controller's delay, and beside it the paired difference from the baseline."""
    figure = Figure(figsize=(WIDTH_IN, 1.0 + 0.42 * len(names)))
    base = comparison.results[comparison.baseline]
    paired = len(names) > 1 and bool(base)
    axes = figure.subplots(1, 1 + paired, sharey=True, squeeze=False)[0]
    for row, (name, colour) in enumerate(zip(names, _colours(len(names)), strict=True)):
        own = {seed: result.delay_veh_h for seed, result in comparison.results[name].items()}
        panels = [(list(own.values()), comparison.mean(name))]
        if paired and name != comparison.baseline:
            differences = [delay - base[seed].delay_veh_h for seed, delay in own.items() if seed in base]
            panels.append((differences, comparison.difference(name)))
        for ax, (values, mean) in zip(axes, panels, strict=False):
            ax.plot(values, [row + 0.2] * len(values), ".", color=colour, alpha=0.45)
            ax.plot([mean.low, mean.high], [row, row], color=colour, linewidth=2.5)
            ax.plot(mean.mean, row, "o", color=colour)
    axes[0].set_yticks(range(len(names)), [short(name, 32) for name in names])
    axes[0].set(xlabel="Delay, veh-h", ylim=(len(names) - 0.4, -0.6))
    axes[0].set_xlim(left=0)
    if paired:
        axes[1].axvline(0, color=COLOURS["baseline"], linewidth=1)
        axes[1].set_xlabel(f"Difference from {short(comparison.baseline)} in the same run, veh-h")
    return figure


def queues(comparison: "Comparison", names: Sequence[str]) -> Figure:
    figure = _held_up([list(comparison.results[name].values()) for name in names], _colours(len(names)))
    figure.legend(figure.axes[0].lines, [short(name, 32) for name in names], loc="outside right upper")
    return figure


def _held_up(groups: Sequence[Sequence["ClosedLoopResult"]], colours: Sequence[object]) -> Figure:
    """A line for each group: the mean of its runs."""
    figure = Figure(figsize=(WIDTH_IN, 3.4))
    ax = figure.subplots()
    for runs, colour in zip(groups, colours, strict=True):
        edges = runs[0].times_s
        ax.plot((edges[1:] + edges[:-1]) / 2, np.mean([r.queued_veh for r in runs], axis=0), color=colour)
    ax.set(ylabel="Vehicles held up", xlim=(edges[0], edges[-1]))
    ax.set_ylim(bottom=0)
    clock_ticks(ax.xaxis, edges[-1] - edges[0])
    return figure


def _colours(count: int) -> list[object]:
    palette = mpl.colormaps["tab10"]
    others = [k for k in range(palette.N) if k != 7]  # its grey is the baseline's
    return [COLOURS["baseline"], *(palette(others[k % len(others)]) for k in range(count - 1))]
