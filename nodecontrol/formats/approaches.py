"""One approach of an intersection, from its row of the sheet: lane use, flows and bays."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from nodecontrol.errors import InputError
from nodecontrol.formats.names import fold
from nodecontrol.formats.right_of_way import LEGS, SWEEP, TURN_FACTOR, Turn, driven_kind
from nodecontrol.formats.tables import YES, Record
from nodecontrol.network.rules import Range

NODE = "intersection"
_WAYS = {"NB": "northbound", "SB": "southbound", "EB": "eastbound", "WB": "westbound"}
WAY = {fold(name): way for way, word in _WAYS.items() for name in (way, word)}
SERVICES = {"cycle": "cycle", "everycycle": "cycle", "call": "call", "oncall": "call"}
SERVICES |= dict.fromkeys(("absent", "none", "no"), "absent")
FLOW_COLUMNS = {"U": "u_turn_vph", "L": "left_vph", "T": "through_vph", "R": "right_vph"}

# The default and the range of each number of an approach.
_NUMBERS = {
    **dict.fromkeys(FLOW_COLUMNS.values(), (0.0, Range(0, 1e5))),
    "speed_kph": (50.0, Range(5, 200)),
    "length_m": (300.0, Range(1, 1e5)),
    "left_bay_m": (0.0, Range(0, 1e4)),
    "right_bay_m": (0.0, Range(0, 1e4)),
    "saturation_vphpl": (1900.0, Range(100, 5000, hint="It is per lane.")),
    "heavy_vehicles": (0.0, Range(0, 1, hint="Write 5% as 0.05.")),
    "crossing_length_m": (0.0, Range(0, 500)),
    "pedestrians_ph": (0.0, Range(0, 1e5)),
    "peak_hour_factor": (1.0, Range(0.25, 1)),
}
_MOST_LANES = 12
_USUAL_HEAVY = 0.5


@dataclass
class Approach:
    way: str
    record: Record
    turns: list[Turn]

    def __getitem__(self, name: str) -> float:
        return self.record.values[name]


def read_approach(record: Record, records: Sequence[Record]) -> Approach | None:
    """Return the approach in one of ``records``, or nothing where its direction or lanes have a fault."""
    for name, (default, allowed) in _NUMBERS.items():
        if rule := record.broken(name, allowed):
            record.reject(name, rule)
        if name in record.faulty or name not in record.values:
            record.values[name] = default
    on_red = YES.get(fold(record.values.get("right_on_red", "no")))
    if on_red is None:
        record.reject("right_on_red", "it must be yes or no.")
    service = fold(record.values.get("crossing", ""))
    if service and service not in SERVICES:
        record.reject("crossing", "it must be cycle, call or absent.")
    way = WAY.get(fold(record.values["approach"]))
    if way is None:
        record.reject(
            "approach", "it must be NB, SB, EB or WB: the direction of travel, so NB comes from the south."
        )
    elif next(r for r in records if WAY.get(fold(r.values["approach"])) == way) is not record:
        record.reject("approach", "it is listed twice. Give each approach one row.")
    try:
        uses = _lane_use(record.values["lanes"], record.table.reading.left_hand)
    except InputError as error:
        record.reject("lanes", str(error))
        return None
    if way is None or "approach" in record.faulty:
        return None
    approach = Approach(way, record, [])
    if (heavy := approach["heavy_vehicles"]) >= _USUAL_HEAVY:
        record.table.reading.notes.append(
            f"Warning: {way} has {heavy:.0%} heavy vehicles. For {heavy:g}%, write the % sign."
        )
    _add_turns(approach, uses, bool(on_red))
    _add_bays(approach, uses)
    return approach


def _lane_use(cell: str, left_hand: bool) -> list[str]:
    """Return the turns of each lane. An error holds the rule and the fix alone."""
    text = re.sub(r" ?[/+&] ?", "/", " ".join(cell.upper().split()))
    uses = re.split(r"[ ,;|]+", text)
    if len(uses) == 1 and "/" in text:
        uses = text.split("/")
        if all(len(use) == 1 for use in uses) and len(set(uses)) == len(uses):
            raise InputError(
                f"this may be one lane or {len(uses)}. Write {''.join(uses)} or {' '.join(uses)}."
            )
    if "RT" in uses:
        raise InputError(
            "RT may be a right turn or a shared lane. Write R or TR, and L for a left turn alone."
        )
    uses = [use.replace("/", "") for use in uses]  # T/R is one lane in L T T/R
    if len(uses) > _MOST_LANES or not all(
        re.fullmatch("[ULTR]+", use) and len(set(use)) == len(use) for use in uses
    ):
        raise InputError(
            "it must give each lane's turns from the left, by U, L, T and R. Write it as L T TR."
        )
    order = [rank for use in uses for rank in sorted(map(("LTRU" if left_hand else "ULTR").index, use))]
    if order != sorted(order):
        raise InputError("these paths cross. List the lanes from the left, as L T TR.")
    return uses


def _add_turns(approach: Approach, uses: Sequence[str], on_red: bool) -> None:
    way, left_hand = approach.way, approach.record.table.reading.left_hand
    for kind, column in FLOW_COLUMNS.items():
        lanes = tuple(k for k, use in enumerate(uses, 1) if kind in use)
        if not lanes:
            if approach[column]:
                approach.record.reject(column, f"no lane allows this turn. Add {kind} to one of its lanes.")
            continue
        leg = (LEGS[way] + SWEEP[kind]) % 360
        onward = next(other for other in _WAYS if LEGS[other] == (leg + 180) % 360)
        driven = driven_kind(kind, left_hand)
        saturation = approach["saturation_vphpl"] * TURN_FACTOR[driven] / (1 + approach["heavy_vehicles"])
        turn = Turn(way + kind, driven, NODE, (way, f"{onward} exit"), (LEGS[way], leg), lanes=lanes)
        turn.flow_vph = approach[column] / approach["peak_hour_factor"]
        turn.saturation_vphpl, turn.control = round(saturation, 1), "signal"
        turn.as_opposed, turn.on_red, turn.left_hand = True, on_red, left_hand
        approach.turns.append(turn)


def _add_bays(approach: Approach, uses: Sequence[str]) -> None:
    sides = ("L", "RU") if approach.record.table.reading.left_hand else ("UL", "R")
    for column, kinds in zip(("left_bay_m", "right_bay_m"), sides, strict=True):
        own = [t for t in approach.turns if any(set(uses[lane - 1]) <= set(kinds) for lane in t.lanes)]
        if approach[column] and not own:
            approach.record.reject(
                column, "no lane is for this turn alone. Add one to its lanes, or leave this empty."
            )
        for turn in own:
            turn.bay_m = approach[column] or None
