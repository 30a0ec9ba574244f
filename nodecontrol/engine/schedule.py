"""Demand, turn shares and incidents, sampled onto the steps."""

from collections.abc import Sequence

import numpy as np

from nodecontrol._compiled import Floats, indices
from nodecontrol.engine.layout import Schedule
from nodecontrol.engine.timegrid import TimeGrid
from nodecontrol.errors import InputError
from nodecontrol.network.lane_groups import Group
from nodecontrol.network.profile import change_times
from nodecontrol.network.scenario import Scenario

MAX_TABLE = 100_000_000


def schedule(scenario: Scenario, groups: Sequence[Group], sources: Sequence[str], grid: TimeGrid) -> Schedule:
    times, arrivals = arrival_table(scenario, sources)
    pce = [vehicle_class.pce for vehicle_class in scenario.classes]
    demand = (arrivals * pce * grid.step_s).reshape(len(times), -1)
    return Schedule(
        *grid.sample(times, demand),
        *grid.sample(*split_table(scenario, groups)),
        *grid.sample(*incident_table(scenario, groups)),
        indices([]),
        np.zeros((0, 0, 2)),
    )


def within(scenario: Scenario, times_s: Floats, columns: int) -> Floats:
    """Return the scenario's start and those of the times that lie inside its window."""
    times = np.unique([scenario.start, *times_s[(times_s > scenario.start) & (times_s < scenario.end)]])
    if len(times) * columns > MAX_TABLE:
        raise InputError(
            f"An input has {columns:,} columns that change at {len(times):,} times; the limit is "
            f"{MAX_TABLE:,} values. Give it in longer intervals."
        )
    return times


def class_shares(scenario: Scenario) -> Floats:
    shares = np.array([vehicle_class.share for vehicle_class in scenario.classes], dtype=float)
    return shares / (shares.sum() or 1.0)


def arrival_table(scenario: Scenario, sources: Sequence[str]) -> tuple[Floats, Floats]:
    """Return times, and vehicles a second by time, source and class."""
    classes = [vehicle_class.name for vehicle_class in scenario.classes]
    times = within(scenario, change_times(scenario.demand_vph), len(sources) * len(classes))
    column, shares = {name: k for k, name in enumerate(sources)}, class_shares(scenario)
    table = np.zeros((len(times), len(sources), len(classes)))
    for key, profile in scenario.demand_vph.items():
        rates = profile.at(times, before=0.0) / 3600
        if isinstance(key, str):
            table[:, column[key]] += rates[:, None] * shares
        else:
            table[:, column[key[0]], classes.index(key[1])] += rates
    return times, table


def split_table(scenario: Scenario, groups: Sequence[Group]) -> tuple[Floats, Floats]:
    """Return times, and splits by time and by movement and class. A link that ends the network has one."""
    classes = len(scenario.classes)
    changes = np.unique(np.concatenate([group.splits.times_s for group in groups]))
    times = within(scenario, changes, sum(len(group.splits.targets) or 1 for group in groups) * classes)
    columns = [
        group.splits.shares[np.searchsorted(group.splits.times_s[1:], times, side="right")]
        if group.splits.targets
        else np.ones((len(times), 1, classes))
        for group in groups
    ]
    return times, np.concatenate(columns, axis=1).reshape(len(times), -1)


def incident_table(scenario: Scenario, groups: Sequence[Group]) -> tuple[Floats, Floats]:
    """Return times, and the share of its capacity that each link has."""
    edges = np.array([(incident.start, incident.end) for incident in scenario.incidents], dtype=float)
    times = within(scenario, edges.ravel(), len(groups))
    owners = np.array([group.owner for group in groups], dtype=object)
    table = np.ones((len(times), len(groups)))
    for incident, (start, end) in zip(scenario.incidents, edges, strict=True):
        table[np.ix_((times >= start) & (times < end), owners == incident.link)] *= incident.capacity_share
    return times, table
