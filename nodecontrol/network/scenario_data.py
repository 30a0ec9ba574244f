"""What a scenario holds. The checks and the splits read this, and `Scenario` builds on them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from nodecontrol.network.graph import Graph
from nodecontrol.network.parts import Incident, Link, Movement, Restriction, SharedResource, VehicleClass
from nodecontrol.network.profile import Profile
from nodecontrol.network.signal import Signal


@dataclass(frozen=True, repr=False)
class ScenarioData:
    """The fields of a scenario, with no promise that they keep its rules. `Scenario` describes each."""

    links: tuple[Link, ...]
    demand_vph: Mapping[Any, Profile]
    turn_shares: Mapping[Any, Profile]
    exit_fractions: Mapping[Any, Profile]
    classes: tuple[VehicleClass, ...]
    movements: tuple[Movement, ...]
    restrictions: tuple[Restriction, ...]
    resources: tuple[SharedResource, ...]
    incidents: tuple[Incident, ...]
    signals: tuple[Signal, ...]
    nodes: Mapping[str, tuple[float, float]]
    start: float
    end: float
    step_s: float | None
    name: str
    notes: tuple[str, ...]
    units: str = field(compare=False)

    @cached_property
    def graph(self) -> Graph:
        """For the package's own use: which link leads to which."""
        return Graph(self.links)
