"""A scenario laid out in arrays for stepped simulation."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal

import numpy as np

from nodecontrol._compiled import Floats, Indices, indices, starts
from nodecontrol.engine.budgets import Budget
from nodecontrol.engine.layout import Resources, Roads
from nodecontrol.engine.schedule import schedule
from nodecontrol.engine.timegrid import SIGNAL_STEP_S, choose_grid, fastest_wave
from nodecontrol.engine.wiring import Wiring
from nodecontrol.errors import InputError, some
from nodecontrol.network.scenario import Scenario
from nodecontrol.node.layout import Layout, NodeShape, lay_out

LinkModel = Literal["cells", "ltm"]

MAX_STATES = 50_000_000  # cells and slots of delay lines, times classes
MAX_WORK = 1e11  # cells times classes times steps: some minutes
_ONSET = 0.25  # a capacity drop is complete where the queue is this much above critical density


class Model(Wiring):
    """Its *links* are the scenario's lane groups, in the order of their junctions.

    Args:
        link_model: for all links; by default ``ltm`` for streets and ``cells`` for the rest.
        metered: the scenario's links that get a meter. They are the first resources, in this order.
    """

    def __init__(
        self, scenario: Scenario, link_model: LinkModel | None = None, metered: Sequence[str] = ()
    ) -> None:
        super().__init__(scenario, metered)
        self.link_model = link_model
        self.grid = choose_grid(scenario, self.links)
        if scenario.signals and self.grid.step_s > SIGNAL_STEP_S:
            self.notes.append(f"A step of {self.grid.step_s:g} s understates the delay at signals. Use 1 s.")
        self.is_ltm = np.array(
            [(link_model or ("ltm" if k.kind == "street" else "cells")) == "ltm" for k in self.links]
        )
        self.layout, supply_limit, resource_limit = self._lay_out_nodes()
        self.limit_count = int(max(supply_limit.max(), resource_limit.max(initial=0))) + 1
        self.initial_content = np.array(
            [k.initial_density_vpkmpl * k.lanes * k.length_m / 1000 for k in self.links], dtype=float
        )
        self.roads = self._roads(supply_limit)
        self.resources = self._resources(resource_limit)
        self.schedule = schedule(scenario, self.groups, self.sources, self.grid)

    def _lay_out_nodes(self) -> tuple[Layout, Indices, Indices]:
        shapes, supply_limit, resource_limit = self.junctions(self.grid.step_s)
        limits = sum(len(shape.limits) for shape in shapes)
        sinks = sum(not group.splits.targets for group in self.groups)
        for places in (supply_limit, resource_limit):  # those that no node reads still need a place
            unread = np.flatnonzero(places < 0)
            places[unread] = limits + np.arange(len(unread))
            limits += len(unread)
        layout = lay_out([*shapes, NodeShape([1] * sinks, [], [None] * sinks)])
        # The links that end the network are inputs of no node, so nothing ever holds them.
        layout = layout._replace(input_start=layout.input_start[:-1], limit_start=layout.limit_start[:-1])
        return layout, indices(supply_limit), indices(resource_limit)

    def _roads(self, supply_limit: Indices) -> Roads:
        step, links, is_ltm = self.grid.step_s, self.links, self.is_ltm
        capacity, free, wave, jam = np.array([link.diagram for link in links]).T
        reach = np.array([fastest_wave(link) for link in links]) * step
        real = self.real_length_m = np.array([link.length_m for link in links], dtype=float)
        # No wave may cross a link within a step. A shorter link is lengthened, which keeps its capacity.
        self.length_m: Floats = np.maximum(real, reach)
        if (short := real < reach * (1 - 1e-9)).any():
            names = list(dict.fromkeys(self.groups[k].owner for k in np.flatnonzero(short)))
            self.notes.append(
                f"Links or turn lanes shorter than one {step:g} s step of travel are simulated as that long, "
                f"at their own capacity: {some(names)}. "
                f"That adds {(self.length_m - real).sum() / real.sum():.1%} to the network's length."
            )
        cells = np.where(is_ltm, 1, np.floor(self.length_m / reach + 1e-9))
        line_lag, wave_lag = (np.maximum(self.length_m / (speed * step), 1.0) for speed in (free, wave))
        line, wave_line = (is_ltm * 2 ** np.ceil(np.log2(np.floor(lag) + 2)) for lag in (line_lag, wave_lag))
        states, work = (
            (cells + line + wave_line).sum() * self.classes,
            cells.sum() * self.classes * self.grid.steps,
        )
        if states > MAX_STATES or work > MAX_WORK:
            raise InputError(
                f"At a step of {step:g} s the network has {states:,.0f} states and takes {work:,.0f} "
                f"updates; the limits are {MAX_STATES:,} and {MAX_WORK:,.0f}. Lengthen the step, or shorten "
                "the run."
            )
        cell_m = self.length_m / cells
        forward = np.where(is_ltm, 1.0, np.minimum(free * step / cell_m, 1.0))
        critical = capacity * step / forward
        dropping = [k for k, link in enumerate(links) if link.capacity_drop]
        feeding = defaultdict(list)
        for source, target in self.moves:
            # A queue at a ramp's meter stands off the road, and costs it no capacity.
            if links[self.index[source]].kind != "on_ramp":
                feeding[target].append(self.index[source])
        feeders = [feeding[links[k].name] for k in dropping]
        quickest = np.array([min(group.headways, default=1.0) for group in self.groups])
        return Roads(
            cell_start=starts(cells),
            forward=forward,
            backward=np.minimum(wave * step / cell_m, 1.0),
            jam=jam * cell_m,
            capacity=capacity * step,
            front=capacity * step / quickest + [link.waiting_space_veh for link in links],
            supply_limit=supply_limit,
            move_target=indices([self.index.get(target, len(links)) for _, target in self.moves]),
            move_headway=np.array([h for group in self.groups for h in group.headways or (1.0,)]),
            source_link=indices([self.index[name] for name in self.sources]),
            line_start=starts(line),
            line_lag=line_lag,
            wave_start=starts(wave_line),
            wave_lag=wave_lag,
            drop_link=indices(dropping),
            drop_share=np.array([links[k].capacity_drop for k in dropping], dtype=float),
            feeder_start=starts([len(own) for own in feeders]),
            feeder=indices([k for own in feeders for k in own]),
            critical=critical,
            onset=np.where(is_ltm, [link.lanes for link in links], _ONSET * critical),
        )

    def _resources(self, limit: Indices) -> Resources:
        step, found = self.grid.step_s, self.budgets
        return Resources(
            limit=limit,
            window_start=starts([len(budget.windows) for budget in found]),
            window_permitted=np.array([w.permitted for budget in found for w in budget.windows], dtype=bool),
            foe_start=starts([len(budget.foes) for budget in found]),
            foe_move=indices([self.move_index[move] for budget in found for move in budget.foes]),
            gap=np.array([budget.gap_s / step for budget in found], dtype=float),
            unopposed=np.array([budget.unopposed for budget in found], dtype=float),
            memory=np.array([_memory(budget, step) for budget in found], dtype=float),
        )


def _memory(budget: Budget, step_s: float) -> float:
    """The opposing flow fades over a quarter of a critical gap, so one vehicle blocks about a whole one."""
    return float(-np.expm1(-4 * step_s / budget.critical_gap_s)) if budget.foes else 0.0
