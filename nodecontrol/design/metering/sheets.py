"""Meters as the tables that a controller in the street takes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.metering.merges import OFF_MARGIN, as_table, merge_of, metered_flows
from nodecontrol.design.metering.ramps import Ramps
from nodecontrol.network.clock import clock
from nodecontrol.network.graph import Graph
from nodecontrol.network.meters import MergeSetting, meter_cycle
from nodecontrol.network.profile import Profile

CYCLE_COLUMNS = ("rate_vph", "cars_per_green", "cycle_s", "green_s")
_FLOW_LEVELS, _SPEED_LEVELS = 8, 3  # between the meter's ends


def _with_cycle(rate_vph: float, ramps: Ramps, ramp: int) -> tuple[float, ...]:
    if rate_vph == math.inf:
        return (math.nan,) * len(CYCLE_COLUMNS)
    return round(rate_vph), *meter_cycle(rate_vph / ramps.lanes[ramp], ramps.cars)


def timing_rows(rates_vph: Mapping[str, Profile], ramps: Ramps, times_s: Floats) -> Iterator[tuple[Any, ...]]:
    """Yield a row for each change of a fixed plan: ramp, time and `CYCLE_COLUMNS`."""
    for r, name in enumerate(ramps.names):
        rates = rates_vph[name].at(times_s)
        for k in [0, *np.flatnonzero(rates[1:] != rates[:-1]) + 1]:
            yield name, clock(times_s[k]), *_with_cycle(rates[k], ramps, r)


def responsive_rows(
    settings: Sequence[MergeSetting], ramps: Ramps, graph: Graph
) -> Iterator[tuple[Any, ...]]:
    """Yield ramp, time, the least speed and flow of a band, and `CYCLE_COLUMNS` for that band's middle."""
    rivals = {name: merge_of(graph, name, ramps.names).rival_vph for name in ramps.names}
    for own in settings:
        r = ramps.names.index(own.ramp)
        low, high = np.multiply(ramps.rate_bounds_vphpl, ramps.lanes[r])
        levels = own.supply_vph - np.linspace(OFF_MARGIN * own.highest_vph, low, _FLOW_LEVELS + 1)
        flows = np.unique(np.append(0.0, levels.round(-1).clip(0)))
        speeds = np.unique(
            np.append(0.0, np.linspace(own.queued_kph, own.slow_kph, _SPEED_LEVELS + 1).round())
        )
        flow, speed = (np.append((edges[:-1] + edges[1:]) / 2, edges[-1] + 1) for edges in (flows, speeds))
        rates = metered_flows(as_table([own]), np.array(rivals[own.ramp]), flow, speed[:, None])
        rates = np.where(rates == np.inf, rates, rates.clip(low, high))
        for j in reversed(range(len(speeds))):
            for k in [0, *np.flatnonzero(rates[j, 1:] != rates[j, :-1]) + 1]:
                yield (
                    own.ramp,
                    clock(own.start_s),
                    speeds[j],
                    flows[k],
                    *_with_cycle(rates[j, k], ramps, r),
                )
