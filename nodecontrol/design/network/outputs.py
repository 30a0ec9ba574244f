"""The outputs of a network, as CasADi expressions of the kernel's sums."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from nodecontrol._compiled import Floats
from nodecontrol.design.expressions import constant, placing
from nodecontrol.design.network.tables import Tables
from nodecontrol.engine.layout import Sums
from nodecontrol.engine.model import Model
from nodecontrol.engine.result import SimulationResult

# Each output, and whether the kernel must tally detail for it.
OUTPUTS = {
    "delay_veh_h": False,
    "total_time_veh_h": True,
    "distance_veh_km": True,
    "flow_vph": True,
    "queue_veh": False,
    "stops": True,
    "weighted_delay_h": False,
}


def measured_outputs(result: SimulationResult) -> dict[str, Floats]:
    """Return each output of a simulation on any engine, by interval and link."""
    own, weights = result._measures, [vehicle_class.weight for vehicle_class in result.scenario.classes]
    return {
        "delay_veh_h": result._delay_s.sum(axis=2) / 3600,
        "total_time_veh_h": (own.delay_s + own.free_s).sum(axis=2) / 3600,
        "distance_veh_km": result._distance_km.sum(axis=2),
        "flow_vph": own.left.sum(axis=2) * 3600 / np.diff(result.times_s)[:, None],
        "queue_veh": own.max_queue,
        "stops": own.stops.sum(axis=2),
        "weighted_delay_h": result._delay_s @ weights / 3600,
    }


def sum_symbols(model: Model, intervals: int) -> Sums:
    links, classes = len(model.links), model.classes
    sizes = links * classes, links, links * classes, len(model.moves) * classes, links * classes
    return Sums(*(ca.MX.sym(name, size, intervals) for name, size in zip(Sums._fields, sizes, strict=True)))


def symbolic_outputs(
    model: Model, tables: Tables, sums: Sums, starts_s: Floats, running: bool
) -> dict[str, Any]:
    """Return each output with a row for each of the scenario's links, and a column for each interval."""
    position = {link.name: k for k, link in enumerate(model.scenario.links)}
    owner, groups = np.array([position[group.owner] for group in model.groups]), len(model.groups)
    by_link, step_h = placing(owner, range(groups), (len(position), groups)), model.grid.step_s / 3600

    def vehicles(table: Any, weights: Any = 1.0) -> Any:
        return (
            constant(sparse.kron(sparse.eye_array(table.size1() // model.classes), [weights / model.pce]))
            @ table
        )

    # A lengthened link counts only the time and distance of its real length.
    real = tables.stretches.length_m / tables.roads["length_m"]
    free_h, source = vehicles(sums.free) * (real * step_h), model.layout.move_input
    desired = ca.DM([link.desired_speed_kph or 1e-9 for link in model.links])

    def delay_h(weights: Any = 1.0) -> Any:
        steps = vehicles(sums.held, weights)
        if running:
            steps += vehicles(sums.free, weights) * (
                real * ca.fmax(1 - tables.lanes.free_speed * 3.6 / desired, 0)
            )
        return by_link @ steps * step_h

    at_end = np.array([group.at_end for group in model.groups], dtype=float)[source]
    left = placing(owner[source], range(len(source)), (len(position), len(source)), at_end) @ vehicles(
        sums.moved
    )
    weights = np.array([vehicle_class.weight for vehicle_class in model.scenario.classes])
    return {
        "delay_veh_h": delay_h(),
        "total_time_veh_h": by_link @ (vehicles(sums.held) * step_h + free_h),
        "distance_veh_km": by_link @ (free_h * (tables.lanes.free_speed * 3.6)),
        "flow_vph": left @ constant(sparse.diags_array(3600 / np.diff([*starts_s, model.grid.end_s]))),
        "queue_veh": by_link @ sums.peak,
        "stops": by_link @ vehicles(sums.stops),
        "weighted_delay_h": delay_h(weights),
    }
