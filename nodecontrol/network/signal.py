"""Fixed-time signal controllers: their stages, their timing and the length of their cycle."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nodecontrol.network.arguments import listed
from nodecontrol.network.parts import Move, as_moves
from nodecontrol.network.rules import number

DEFAULT_MIN_GREEN_S = 5.0


@dataclass(frozen=True)
class Stage:
    """A green, and the yellow and all-red that follow it. In a ring-and-barrier plan this is a phase.

    Attributes:
        protected: the movements that have right of way.
        permitted: the movements that go in gaps of the traffic that they yield to.
        min_green_s: by default 5 s, or ``green_s`` if that is shorter. Equal bounds fix the green.
        carried: the movements that stay green through the intergreen; by default those of the next stage.
        ring: stages of one ring run one after another, in the order given. Rings run side by side.
        barrier: all rings finish the stages of one barrier together, and go on to the next higher.
    """

    name: str
    _: KW_ONLY
    green_s: float = number(0, 1e5)
    protected: tuple[Move, ...] = ()
    permitted: tuple[Move, ...] = ()
    yellow_s: float = number(0, 1e3, default=3.0)
    all_red_s: float = number(0, 1e3, default=0.0)
    min_green_s: float | None = number(0, 1e5, default=None)
    max_green_s: float | None = number(0, 1e5, default=None)
    carried: tuple[Move, ...] | None = None
    ring: int = number(1, 16, default=1)
    barrier: int = number(1, 64, default=1)

    def __post_init__(self) -> None:
        for name in ("protected", "permitted", "carried"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_moves(getattr(self, name)))

    @property
    def intergreen_s(self) -> float:
        """The yellow and the all-red."""
        return self.yellow_s + self.all_red_s

    @property
    def shortest_s(self) -> float:
        """The minimum green, with its default filled in."""
        return min(DEFAULT_MIN_GREEN_S, self.green_s) if self.min_green_s is None else self.min_green_s

    @property
    def moves(self) -> tuple[Move, ...]:
        """The movements that have green."""
        return self.protected + self.permitted


@dataclass(frozen=True)
class Timing:
    """What a plan sets for one signal: the green of each stage, in their order, and the offset."""

    greens_s: tuple[float, ...]
    offset_s: float = number(-1e7, 1e7, default=0.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "greens_s", listed("greens_s", self.greens_s))


@dataclass(frozen=True)
class Signal:
    """One controller, for one junction or several. A movement that no stage names is not controlled.

    Attributes:
        offset_s: a cycle starts this long after midnight, and whole cycles before and after.
        start_lost_s: the time from the start of green until a queue flows at saturation.
        end_gain_s: the part of the yellow that drivers use.
    """

    name: str
    stages: tuple[Stage, ...]
    _: KW_ONLY
    offset_s: float = number(-1e7, 1e7, default=0.0)
    start_lost_s: float = number(0, 30, default=2.0)
    end_gain_s: float = number(0, 30, default=2.0)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stages", listed("stages", self.stages))

    @property
    def timing(self) -> Timing:
        """Its present greens and offset, as a plan gives them."""
        return Timing(tuple(stage.green_s for stage in self.stages), self.offset_s)

    @property
    def cycle_s(self) -> float:
        """The time that all its stages take."""
        return float(cycle_form(self) @ [*self.timing.greens_s, 1.0])

    @property
    def moves(self) -> tuple[Move, ...]:
        """The movements that it controls."""
        return tuple(dict.fromkeys(move for stage in self.stages for move in stage.moves))

    def retimed(self, timing: Timing) -> "Signal":
        """Return the signal with this timing. Its minimum greens stay what they were."""
        stages = tuple(
            replace(stage, green_s=green, min_green_s=stage.shortest_s)
            for stage, green in zip(self.stages, timing.greens_s, strict=True)
        )
        return replace(self, stages=stages, offset_s=timing.offset_s)


def by_barrier(signal: Signal) -> list[list[list[int]]]:
    """Return the positions of the stages, by barrier and then by ring."""
    grouped: dict[int, dict[int, list[int]]] = {}
    for k, stage in enumerate(signal.stages):
        grouped.setdefault(stage.barrier, {}).setdefault(stage.ring, []).append(k)
    return [[rings[r] for r in sorted(rings)] for _, rings in sorted(grouped.items())]


def duration_form(signal: Signal, stages: Sequence[int]) -> NDArray[np.float64]:
    """Return the time that these stages take, as a linear form in ``[*greens_s, 1]``."""
    form = np.zeros(len(signal.stages) + 1)
    form[list(stages)] = 1.0
    form[-1] = sum(signal.stages[k].intergreen_s for k in stages)
    return form


def cycle_form(signal: Signal) -> NDArray[np.float64]:
    """Return the length of the cycle, as a linear form in ``[*greens_s, 1]``."""
    return duration_form(signal, [k for rings in by_barrier(signal) for k in rings[0]])
