"""What a signal design minimises: weighted delay, a penalty for stops, and one for queues that overflow."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np

from nodecontrol._compiled import Floats
from nodecontrol.design.expressions import placing
from nodecontrol.design.network.evaluator import Network
from nodecontrol.design.network.inputs import Keys
from nodecontrol.design.sampling import mean_move_flows
from nodecontrol.design.signals.storage import storage
from nodecontrol.engine.layout import Sums
from nodecontrol.engine.model import Model
from nodecontrol.engine.result import SimulationResult
from nodecontrol.errors import InputError, suggest
from nodecontrol.network.arguments import check_number, mapped
from nodecontrol.network.rules import Range
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.turn_kinds import bound

_INTERVAL_S = 300.0  # in each, a vehicle past its storage costs as much as one that waits throughout


@dataclass(frozen=True)
class Objective:
    stop_penalty_s: float = 0.0
    weights: Mapping[str, float] = field(default_factory=dict)  # by link
    keep_storage: bool = False

    @property
    def is_delay(self) -> bool:
        """Whether plans are judged by delay alone. The penalty for overflows only guides the search."""
        return not (self.stop_penalty_s or self.weights)

    def link_weights(self, scenario: Scenario) -> Floats:
        return np.array([self.weights.get(link.name, 1.0) for link in scenario.links])

    def of(self, result: SimulationResult) -> float:
        """Return its value in hours."""
        classes = [own.weight for own in result.scenario.classes]
        seconds = result._delay_s.sum(axis=0) @ classes
        seconds += self.stop_penalty_s * result._measures.stops.sum(axis=(0, 2))
        return float(seconds @ self.link_weights(result.scenario)) / 3600

    def network(self, model: Model, keys: Keys) -> tuple[Network, dict[str, float]]:
        """Return a network, and the hours that a unit of each of its outputs costs."""
        prices = {"weighted_delay_h": 1.0, "stops": self.stop_penalty_s / 3600}
        prices = {name: price for name, price in prices.items() if price}
        full = storage(model, mean_move_flows(model)).full_veh if self.keep_storage else np.zeros(0)
        if not (guarded := np.flatnonzero(full < np.inf)).size:
            return Network(model, keys, list(prices)), prices
        position = {link.name: k for k, link in enumerate(model.scenario.links)}
        owners = [position[model.groups[k].owner] for k in guarded]
        by_link = placing(owners, range(len(guarded)), (len(position), len(guarded)))

        def overflow(sums: Sums) -> Any:
            return by_link @ ca.fmax(sums.peak[guarded.tolist(), :] - ca.DM(full[guarded]), 0)

        prices["overflow"] = _INTERVAL_S / 3600
        starts_s = model.grid.intervals(_INTERVAL_S)
        return Network(model, keys, list(prices), starts_s=starts_s, own={"overflow": overflow}), prices


def weighted(scenario: Scenario, weights: Mapping[str, float] | None) -> tuple[Scenario, dict[str, float]]:
    """Return the scenario with the weights of its classes, and those of its links."""
    weights, by_link = mapped("weights", weights), dict[str, float]()
    classes = {own.name: own for own in scenario.classes}
    for name, weight in weights.items():
        check_number(f"The weight of {name}", weight, Range(0, 1e6))
        links = [k.name for k in scenario.links if name and name in (k.name, k.road, k.street, k.place)]
        links = links or [k.name for k in scenario.links if name == f"{k.street} {bound(scenario, k.name)}"]
        if name in classes:
            classes[name] = replace(classes[name], weight=weight)
        elif not links:
            known = [*classes, *(own for k in scenario.links for own in (k.road or k.name, k.street) if own)]
            raise InputError(f"weights: there is no street, link or class {name!r}.{suggest(name, known)}")
        by_link |= dict.fromkeys(links, float(weight))
    changed = tuple(classes.values()) != scenario.classes
    return scenario.replace(classes=classes.values()) if changed else scenario, by_link
