"""Who gives way to whom at a street junction, worked out from its legs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from nodecontrol.network.cycle import red_stages
from nodecontrol.network.parts import Move, Movement, SharedResource
from nodecontrol.network.signal import Signal, Stage

# The leg on which each direction of travel arrives, in degrees anticlockwise from east.
LEGS = {"WB": 0, "SW": 45, "SB": 90, "SE": 135, "EB": 180, "NE": 225, "NB": 270, "NW": 315}
# How far round from its own leg a turn leaves.
SWEEP = {"U": 0, "L": 270, "T": 180, "R": 90}
# Saturation flow of a lane of turning traffic, against that of through traffic.
TURN_FACTOR = {"U": 0.8, "L": 0.95, "T": 1.0, "R": 0.85}

# Critical gap and follow-up time in seconds: the base values of the Highway Capacity Manual.
_PERMITTED_GAPS = (4.5, 2.5)
_MAJOR_LEFT_GAPS = (4.1, 2.2)
_MINOR_GAPS = {"R": (6.2, 3.3), "T": (6.5, 4.0), "L": (7.1, 3.5), "U": (7.1, 3.5)}
_ROUNDABOUT_GAPS = (5.0, 2.6)
_ALL_WAY_ALONE_VPHPL = 900.0
_ALL_WAY_TOGETHER_VPHPL = 1900.0

Control = Literal["signal", "free", "stop", "yield", "roundabout"]


def driven_kind(letter: str, left_hand: bool) -> str:
    """Return L for the turn across oncoming traffic and R for that at the kerb, or the other way round."""
    return {"L": "R", "R": "L"}.get(letter, letter) if left_hand else letter


@dataclass(eq=False)
class Turn:
    """A movement while it is being read."""

    label: str
    kind: str  # U, L, T or R, as it would be on the right: see `driven_kind`
    node: str
    move: Move
    legs: tuple[float, float]  # the angles of the legs that it comes from and goes to
    flow_vph: float = 0.0
    lanes: tuple[int, ...] = ()
    bay_m: float | None = None
    saturation_vphpl: float = 1900.0
    control: Control = "free"
    protected: set[str] = field(default_factory=set)  # names of stages
    permitted: set[str] = field(default_factory=set)
    as_opposed: bool = False  # its green is no arrow: it gives way wherever it meets opposing traffic
    on_red: bool = False
    yields_to: list["Turn"] = field(default_factory=list)
    gaps: tuple[float, float] = _PERMITTED_GAPS
    left_hand: bool = False

    @property
    def greens(self) -> set[str]:
        return self.protected | self.permitted

    def passes(self, angle: float) -> bool:
        """Tell whether this point of the junction's rim lies on the right of its path."""
        start, end = self.rim
        return (angle - start) % 360 < (end - start) % 360

    @property
    def rim(self) -> tuple[float, float]:
        """Where it enters and leaves: each on its own side of the leg."""
        side = -1 if self.left_hand else 1
        return side * self.legs[0] + 0.01, side * self.legs[1] - 0.01

    def crosses(self, other: "Turn") -> bool:
        apart = self.node == other.node and self.move[0] != other.move[0] and self.move[1] != other.move[1]
        return apart and self.passes(other.rim[0]) != self.passes(other.rim[1])

    def meets(self, other: "Turn") -> bool:
        return self.crosses(other) or (self.move[1] == other.move[1] and self.move[0] != other.move[0])

    def movement(self) -> Movement:
        critical_s, follow_up_s = self.gaps
        if self.kind == "R" and any(len(foe.lanes) > 1 for foe in self.yields_to):
            # It needs a gap in the kerb lane alone. This gives the capacity of half the flow.
            critical_s = round((critical_s + follow_up_s / 2) / 2, 2)
        return Movement(
            *self.move,
            lanes=self.lanes,
            bay_m=self.bay_m,
            saturation_vphpl=self.saturation_vphpl,
            yields_to=tuple(foe.move for foe in self.yields_to),
            critical_gap_s=critical_s,
            follow_up_s=follow_up_s,
            label=self.label,
        )


def concurrent(stages: Sequence[Stage]) -> dict[str, set[str]]:
    """Return the stages that can be green with each, itself included."""
    return {
        stage.name: {
            s.name for s in stages if s is stage or (s.barrier == stage.barrier and s.ring != stage.ring)
        }
        for stage in stages
    }


def control_by_signal(signal: Signal, turns: Sequence[Turn]) -> Signal:
    """Set what each turn yields to, and return the signal with the turns in its stages."""
    beside = concurrent(signal.stages)
    protected: dict[str, list[Move]] = {stage.name: [] for stage in signal.stages}
    permitted: dict[str, list[Move]] = {stage.name: [] for stage in signal.stages}
    on_red: dict[str, list[Move]] = {stage.name: [] for stage in signal.stages}
    for turn in turns:
        rivals = [
            other for other in turns if turn.meets(other) and (other.kind, other.control) != ("R", "free")
        ]
        if turn.control in ("stop", "yield"):
            turn.yields_to, turn.gaps = rivals, _MINOR_GAPS[turn.kind]
        if turn.control != "signal":
            continue
        for name in sorted(turn.greens):
            foes = [
                other
                for other in rivals
                if other.control == "free"
                or beside[name] & (other.greens if other.kind in "TR" else other.protected)
            ]
            # With nobody to give way to, a permitted turn flows as a protected one does.
            gives_way = foes and turn.kind in "UL" and (turn.as_opposed or name not in turn.protected)
            (permitted if gives_way else protected)[name].append(turn.move)
            turn.yields_to += [foe for foe in foes if gives_way and foe not in turn.yields_to]
        if turn.on_red and turn.kind == "R" and rivals:
            turn.yields_to, turn.gaps = rivals, _MINOR_GAPS["R"]
            for name in red_stages(signal, turn.greens):
                on_red[name].append(turn.move)

    stages = [
        replace(
            stage,
            protected=tuple(protected[stage.name]),
            permitted=(*permitted[stage.name], *on_red[stage.name]),
            on_red=tuple(on_red[stage.name]),
        )
        for stage in signal.stages
    ]
    return replace(signal, stages=tuple(stages))


def control_by_signs(turns: Sequence[Turn]) -> SharedResource | None:
    """Set what each turn of one junction yields to. An all-way stop returns the time that its turns share."""
    if all(turn.control == "stop" for turn in turns) and len({turn.move[0] for turn in turns}) > 1:
        weights = {}
        for turn in turns:
            turn.saturation_vphpl = _ALL_WAY_ALONE_VPHPL
            abreast = {lane for other in turns if other.move[0] == turn.move[0] for lane in other.lanes}
            weights[turn.move] = 3600 / _ALL_WAY_TOGETHER_VPHPL / max(len(abreast), 1)
        return SharedResource(f"{turns[0].node} all-way stop", weights, 3600.0)

    def rank(turn: Turn) -> int:
        return "TRLU".index(turn.kind) // 2 if turn.control == "free" else 2 + "RTLU".index(turn.kind)

    for turn in turns:
        if turn.control == "roundabout":
            turn.yields_to = [o for o in turns if o.move[0] != turn.move[0] and o.passes(turn.rim[0])]
            turn.gaps = _ROUNDABOUT_GAPS
            continue
        turn.yields_to = [other for other in turns if rank(other) < rank(turn) and turn.meets(other)]
        turn.gaps = _MAJOR_LEFT_GAPS if turn.control == "free" else _MINOR_GAPS[turn.kind]
        if turn.control == "stop":
            turn.saturation_vphpl = min(turn.saturation_vphpl, 3600 / turn.gaps[1])
    return None
