"""The parts of a road network. `Scenario` checks them, so that it can list all faults at once."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

from nodecontrol.errors import InputError
from nodecontrol.network.algebra import SCALARS, Algebra
from nodecontrol.network.arguments import mapped
from nodecontrol.network.clock import Time, seconds
from nodecontrol.network.profile import Frozen
from nodecontrol.network.rules import number

Move = tuple[str, str]  # (from link, to link)

# Capacity in veh/h/lane and free speed in km/h, for a link that does not give them.
KINDS = {"mainline": (2000, 105), "on_ramp": (1800, 60), "off_ramp": (1800, 60), "street": (1800, 50)}
DEFAULT_JAM_VPKMPL = 130.0


class Diagram(NamedTuple):
    """A trapezoidal fundamental diagram for all lanes together, in metres and seconds.

    Its parts are numbers, or arrays or symbols that stand for them.
    """

    capacity: Any
    free_speed: Any
    wave_speed: Any
    jam_density: Any

    @property
    def peak(self) -> Any:
        """The flow at which the free and the congested branch meet."""
        return self.jam_density / (1 / self.free_speed + 1 / self.wave_speed)

    def narrowed(self, lanes: float, storage: float, algebra: Algebra = SCALARS) -> "Diagram":
        """Return the diagram of this share of the lanes, which hold only this share of their vehicles."""
        capacity, free, wave, jam = self
        less = algebra.most(jam * storage, 2 * capacity / free)
        wave = algebra.choose(less < jam, capacity / (less - capacity / free), wave)
        return Diagram(capacity * lanes, free, wave, algebra.least(less, jam) * lanes)


@dataclass(frozen=True)
class Link:
    """One direction of road between two nodes. Capacity and densities are per lane.

    Attributes:
        lanes: it need not be whole.
        kind: ``mainline``, ``on_ramp``, ``off_ramp`` or ``street``.
        capacity_vphpl: by default 2,000 on the mainline, and 1,800 elsewhere.
        free_speed_kph: by default 105 on the mainline, 60 on a ramp and 50 on a street.
        wave_speed_kph: by default it makes the diagram a triangle, as does a missing jam density.
        jam_density_vpkmpl: 130, if the wave speed is missing too.
        capacity_drop: the share of its capacity that the link loses while a queue stands at its entrance.
        initial_density_vpkmpl: the traffic on it as the run starts.
        priority_vph: its rate of claiming supply downstream; by default its capacity.
        waiting_space_veh: vehicles that can wait at its end for one turn before the others are blocked.
        start_lost_s: the start lost time of its queue at a signal; by default the signal's.
        desired_speed_kph: delay counts against this speed, where drivers lose time even on an empty road, as
            at a stop sign. By default it is the free speed.
        place: a label for reports.
        road: links with the same road are lane groups of it, and results add them up.
        street: its name, for reports.
    """

    name: str
    from_node: str
    to_node: str
    _: KW_ONLY
    length_m: float = number(0, 1e6, above=True)
    lanes: float = number(0, 50, above=True, hint="An incident closes a road.", default=1)
    kind: str = "mainline"
    capacity_vphpl: float | None = number(1, 10_000, hint="It is per lane.", default=None)
    free_speed_kph: float | None = number(1, 400, default=None)
    wave_speed_kph: float | None = number(0.1, 400, default=None)
    jam_density_vpkmpl: float | None = number(1, 2000, hint="It is per lane.", default=None)
    capacity_drop: float = number(0, 0.5, hint="Write 10% as 0.1.", default=0.0)
    initial_density_vpkmpl: float = number(0, 2000, default=0.0)
    priority_vph: float | None = number(0, 1e9, default=None)
    waiting_space_veh: float = number(0, 1e4, default=0.0)
    start_lost_s: float | None = number(0, 30, default=None)
    place: str = ""
    road: str = ""
    desired_speed_kph: float | None = number(1, 400, default=None)
    street: str = ""

    @cached_property
    def diagram(self) -> Diagram:
        """For the package's own use: the diagram with defaults filled in, and capacity at most its peak."""
        return link_diagram(self)

    @property
    def capacity_vph(self) -> float:
        """The capacity of all its lanes, as simulated."""
        return self.diagram.capacity * 3600

    @property
    def _running_share(self) -> float:
        """The share of its free-flow time that counts as delay."""
        return max(1 - self.diagram.free_speed * 3.6 / (self.desired_speed_kph or 1e-9), 0.0)

    @property
    def default_priority_vph(self) -> float:
        """Its priority where no plan sets one."""
        return self.capacity_vph if self.priority_vph is None else self.priority_vph


def link_diagram(link: Link, algebra: Algebra = SCALARS) -> Diagram:
    capacity = KINDS[link.kind][0] if link.capacity_vphpl is None else link.capacity_vphpl
    free = KINDS[link.kind][1] if link.free_speed_kph is None else link.free_speed_kph
    wave, jam = link.wave_speed_kph, link.jam_density_vpkmpl
    if jam is None:
        jam = DEFAULT_JAM_VPKMPL if wave is None else capacity / free + capacity / wave
    if wave is None:
        wave = capacity / algebra.most(jam - capacity / free, capacity / free)
    given = Diagram(capacity * link.lanes / 3600, free / 3.6, wave / 3.6, jam * link.lanes / 1000)
    return given._replace(capacity=algebra.least(given.capacity, given.peak))


def as_moves(moves: Any) -> tuple[Move, ...]:
    """Return movements as a sorted tuple of pairs, so that their order does not matter."""
    pairs = list(moves) if isinstance(moves, Iterable) else [moves]
    for pair in pairs:
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and all(isinstance(n, str) for n in pair)):
            raise InputError(f"{pair!r} is not a movement. Give a list of (from_link, to_link) pairs.")
    return tuple(sorted({(source, target) for source, target in pairs}))


@dataclass(frozen=True)
class Movement:
    """What is special about the turn from one link to the next. Most turns need no entry.

    Attributes:
        lanes: the lanes at the stop line that lead to it, counted from 1 at the left, turn bays included.
        bay_m: its lanes are a turn bay of this length, beside the link's own lanes.
        saturation_vphpl: its flow from a standing queue; by default the link's capacity.
        yields_to: the movements that it gives way to. At a signal this holds while it is permitted.
        critical_gap_s: the shortest gap in that traffic that drivers take.
        follow_up_s: the headway of drivers who use the same gap.
        label: its name in reports, such as NBL.
    """

    from_link: str
    to_link: str
    _: KW_ONLY
    lanes: tuple[int, ...] = ()
    bay_m: float | None = number(0, 1e4, above=True, default=None)
    saturation_vphpl: float | None = number(1, 10_000, default=None)
    yields_to: tuple[Move, ...] = ()
    critical_gap_s: float = number(0, 30, above=True, default=4.5)
    follow_up_s: float = number(0, 30, above=True, default=2.5)
    label: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "lanes", tuple(self.lanes) if isinstance(self.lanes, Iterable) else (self.lanes,)
        )
        object.__setattr__(self, "yields_to", as_moves(self.yields_to))

    @property
    def move(self) -> Move:
        """``(from_link, to_link)``, as stages and shares name it."""
        return self.from_link, self.to_link


@dataclass(frozen=True)
class Restriction:
    """A queue on ``link`` for ``blocker`` takes the part [low, high] of the lanes to ``blocked``."""

    link: str
    blocker: str
    blocked: str
    low: float = number(0, 1)
    high: float = number(0, 1)


@dataclass(frozen=True)
class VehicleClass:
    """A kind of vehicle.

    Attributes:
        share: its part of demand that names no class, and of the initial densities.
        pce: the passenger cars whose room and capacity one vehicle takes.
        weight: what an hour of its delay counts in a design, such as the people on board.
    """

    name: str
    _: KW_ONLY
    share: float = number(0, 1, default=0.0)
    pce: float = number(0.01, 100, default=1.0)
    weight: float = number(0, 1e6, default=1.0)


@dataclass(frozen=True)
class Incident:
    """From ``start`` to ``end`` the link keeps ``capacity_share`` of its capacity. Overlaps multiply."""

    link: str
    start: Time
    end: Time
    capacity_share: float = number(0, 1, hint="It is the share that is left.")

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", seconds(self.start))
        object.__setattr__(self, "end", seconds(self.end))


@dataclass(frozen=True)
class SharedResource:
    """A budget of one junction, such as a conflict area: ``sum(weight * flow in veh/h) <= budget_per_h``."""

    name: str
    weights: Mapping[Move, float]
    budget_per_h: float = number(0, 1e12)

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", Frozen(mapped("weights", self.weights)))
        as_moves(self.weights)
