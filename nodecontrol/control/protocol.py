"""What a controller sees, and what it may do."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from nodecontrol._compiled import Floats
from nodecontrol.control.site import Site
from nodecontrol.errors import InputError, suggest
from nodecontrol.network.signal import Timing

QUANTITIES = ("flow_vph", "density_vpkmpl", "occupancy", "speed_kph", "queue_veh", "vehicles", "near_veh")
NEAR_S = 3.0

Ranges = Mapping[str, tuple[float, float] | list[Any]]


class ControllerError(InputError):
    """A controller raised an error or gave an action that means nothing. It names the time and the cause."""


class Readings(Mapping[str, float]):
    """One quantity, by link. ``array`` has the same values in the order of `Site.links`."""

    def __init__(self, index: Mapping[str, int], array: Floats) -> None:
        self._index, self.array = index, array

    def __getitem__(self, link: str) -> float:
        if link not in self._index:
            raise KeyError(f"there is no link {link!r}.{suggest(link, self._index)}")
        return float(self.array[self._index[link]])

    def __contains__(self, link: object) -> bool:
        return link in self._index

    def __iter__(self) -> Iterator[str]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return repr(dict(self))


class SignalState(NamedTuple):
    """Where a signal stands.

    Attributes:
        stage: the position, in `Site.signals`, of the stage that is green or is about to be.
        green_s: how long it has been green. In the intergreen ahead of it, this is negative.
        ready: it has had its minimum green, so another stage can be called now.
        timing: the fixed timing that runs, or None once stages have been called.
    """

    stage: int
    green_s: float
    ready: bool
    timing: Timing | None


class _Quantity:
    """Worked out when first read, since most controllers read few."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, seen: "Observation", owner: type | None = None) -> Readings:
        if seen is None:
            return self
        readings = seen.__dict__[self.name] = Readings(seen._index, seen._read(self.name))
        return readings


class Observation:
    """What the detectors report, by link. Vehicles are counted in passenger cars.

    Attributes:
        time_s: now, in seconds since midnight.
        measured_s: when the readings were taken: earlier than now where detectors have a delay.
        flow_vph: what left the link, as the mean of the period.
        density_vpkmpl: the mean of the period and of the link.
        occupancy: that density as a share of jam density.
        speed_kph: the space mean of the period; the free speed on an empty link.
        queue_veh: those held up on the link or waiting to enter it, at the period's end.
        vehicles: all on the link or waiting to enter it, at the period's end.
        near_veh: those held up on the link or within 3 s of its end: what a stop-line detector covers.
        signals: the state of each signal, which is never late or noisy.
        missing: the links whose detectors are out. They repeat their last readings.
    """

    flow_vph, density_vpkmpl, occupancy, speed_kph = _Quantity(), _Quantity(), _Quantity(), _Quantity()
    queue_veh, vehicles, near_veh = _Quantity(), _Quantity(), _Quantity()

    def __init__(
        self,
        _times_s: tuple[float, float],
        _index: Mapping[str, int],
        _read: Callable[[str], Floats],
        _signals: Mapping[str, SignalState],
        _missing: frozenset[str],
        /,
    ) -> None:
        """Only a run makes one."""
        (self.time_s, self.measured_s), self.signals, self.missing = _times_s, _signals, _missing
        self._index, self._read = _index, _read

    def __eq__(self, other: object) -> bool:
        def parts(seen: Observation) -> list[object]:
            readings = [getattr(seen, quantity).array.tolist() for quantity in QUANTITIES]
            return [seen.time_s, seen.measured_s, seen.signals, seen.missing, seen._index, readings]

        return isinstance(other, Observation) and parts(self) == parts(other)

    def __getstate__(self) -> dict[str, object]:
        """A copy has all its readings, and no way to work them out."""
        return (
            self.__dict__ | {quantity: getattr(self, quantity) for quantity in QUANTITIES} | {"_read": None}
        )


@dataclass(kw_only=True)
class Action:
    """What to change. Each value holds until another replaces it.

    Attributes:
        priorities: by link, on the scale of veh/h of capacity.
        rates_vph: by metered ramp. An infinite rate turns the meter off.
        budgets_per_h: by the name of a `SharedResource`.
        splits: by signal, the green of each stage in seconds, from its next cycle on. At the start of the
            run a `Timing` may be given instead, which holds at once and with its offset.
        stages: by signal, the stage to go to or to stay in, by position or by name.
        speed_limits_kph: by link. An infinite limit lifts it.
        event: something to count in the results, such as a fallback.
    """

    priorities: Mapping[str, float] = field(default_factory=dict)
    rates_vph: Mapping[str, float] = field(default_factory=dict)
    budgets_per_h: Mapping[str, float] = field(default_factory=dict)
    splits: Mapping[str, Sequence[float] | Timing] = field(default_factory=dict)
    stages: Mapping[str, int | str] = field(default_factory=dict)
    speed_limits_kph: Mapping[str, float] = field(default_factory=dict)
    event: str = ""


class Controller:
    """Subclass this and write `act`. Each run works on a copy, so a controller may keep state in itself.

    Attributes:
        period_s: the time between actions, which is rounded to whole steps of the plant. It is read after
            each action, so it may change.
        site: set before `start` is called.
        tunable: by attribute, a range ``(low, high)`` or a list of choices: what `tune` searches by default.
    """

    period_s: float = 60.0
    site: Site
    tunable: ClassVar[Ranges] = {}

    def start(self, site: Site) -> None:
        """Prepare for a run."""

    def act(self, seen: Observation) -> Action | None:
        """Return what to change, or None to change nothing. The first call is at the start of the run."""
        raise NotImplementedError("a controller needs a method act(self, seen).")
