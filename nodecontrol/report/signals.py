"""The report of a signal design."""

from itertools import pairwise
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from nodecontrol._numbers import number
from nodecontrol.engine.result import SimulationResult
from nodecontrol.network.cycle import green_starts_s
from nodecontrol.network.plan import with_timings
from nodecontrol.network.programs import controllers
from nodecontrol.network.scenario import Scenario
from nodecontrol.network.signal import Signal
from nodecontrol.report import street_plots
from nodecontrol.report.evidence import (
    assumptions,
    no_exact_text,
    relative,
    subtitle,
    totals_table,
)
from nodecontrol.report.page import (
    Block,
    Fold,
    Heading,
    Notes,
    Picture,
    Table,
    Text,
    Tile,
    Tiles,
    drawing,
    render,
)
from nodecontrol.report.phase_diagram import phase_diagram
from nodecontrol.report.routes import busiest_signal_route
from nodecontrol.report.style import short

if TYPE_CHECKING:
    from nodecontrol.design.evidence import Evaluation
    from nodecontrol.design.signals import SignalDesign
    from nodecontrol.design.signals.result import SumoEvidence

TITLES = {"baseline": "As it stands", "design": "Designed", "webster": "Webster's method"}
_ARROW = " \N{RIGHTWARDS ARROW} "
_OPEN_SHEETS = 4
_MOST_BARS = 24


def titles(design: "SignalDesign") -> dict[str, str]:
    return TITLES | ({"baseline": "First guess"} if design._guessed else {})


def signals_report(design: "SignalDesign") -> str:
    with drawing():
        blocks = [*_summary(design), *_network(design), *_sheets(design)]
    return render(
        "Signal timing",
        subtitle(design.scenario),
        blocks + assumptions(design.baseline.result, design.assumptions),
    )


def signals_plot(design: "SignalDesign") -> Figure:
    route = busiest_signal_route(design.design.result)
    turns = set(pairwise(route))
    if sum(not turns.isdisjoint(own[0].moves) for own in controllers(design.scenario.signals)) > 1:
        return street_plots.time_space(_before_and_after(design), route)
    table, several = design.movements(), len(design.scenario.signals) > 1
    worst = (table["delay_s_per_veh"] * table["demand_vph"]).fillna(0).nlargest(_MOST_BARS).index
    table = table[table.index.isin(worst)]
    labels = [
        short(label or _ARROW.join(move), 32) + f" at {short(signal, 14)}" * several
        for (signal, *move), label in table["label"].items()
    ]
    delays = {name: design.movements(name).loc[table.index, "delay_s_per_veh"].to_numpy() for name in TITLES}
    return street_plots.movement_delays(labels, delays, titles(design))


def _before_and_after(design: "SignalDesign") -> dict[str, SimulationResult]:
    return {titles(design)[name]: evaluations(design)[name].result for name in ("baseline", "design")}


def evaluations(design: "SignalDesign") -> dict[str, "Evaluation"]:
    return {name: getattr(design, name) for name in TITLES}


def _sumo_blocks(sumo: "SumoEvidence | None") -> list[Block]:
    if sumo is None or not sumo.seeds:
        return [Text("All figures in this report are the model's.")]
    runs = zip(sumo.seeds, sumo.baseline_delay_s_per_veh, sumo.design_delay_s_per_veh, strict=True)
    rows = [
        [label, number(before), f"{number(after)} ({relative(after, before)})"]
        for label, before, after in [
            *((f"Delay on the day of seed {s}, s a vehicle", a, b) for s, a, b in runs),
            ("Mean", fmean(sumo.baseline_delay_s_per_veh), fmean(sumo.design_delay_s_per_veh)),
        ]
    ]
    return [
        Table(["SUMO", TITLES["baseline"], TITLES["design"]], rows),
        Text(
            f"SUMO ran {sumo.runs} times. The runs in this table had no part in the search. All other "
            "figures in this report are the model's."
        ),
    ]


def cycles_text(result: SimulationResult) -> str:
    cycles = [round(signal.cycle_s, 1) for signal in with_timings(result.scenario, result.plan).signals]
    return f"{min(cycles):g}" + f" to {max(cycles):g}" * (max(cycles) > min(cycles)) + " s"


def _summary(design: "SignalDesign") -> list[Block]:
    count = design.baseline.result.vehicles
    seconds = {
        name: float(np.mean(e.other_days_h)) * 3600 / max(count.arrived + count.initial, 1.0)
        for name, e in evaluations(design).items()
    }
    tiles = [
        Tile(
            f"{number(seconds['baseline'])} s",
            f"delay a vehicle, {titles(design)['baseline'].lower()} (model)",
        ),
        Tile(
            f"{number(seconds['design'])} s",
            f"designed (model, {relative(seconds['design'], seconds['baseline'])})",
        ),
        Tile(f"{number(seconds['webster'])} s", "by Webster's method (model)"),
        Tile(cycles_text(design.design.result), f"cycle; now {cycles_text(design.baseline.result)}"),
    ]
    return [
        design._verdict,
        Tiles(tiles),
        Notes(design.warnings, warning=True),
        *_sumo_blocks(design.sumo),
        totals_table(evaluations(design), titles(design), "days of random traffic"),
        Text(
            "The first row is under the scenario's own flows. The plan is the best found, and not proved "
            "the best." + no_exact_text(design.design)
        ),
    ]


def _network(design: "SignalDesign") -> list[Block]:
    results = _before_and_after(design)
    route = busiest_signal_route(design.design.result)
    signalled = {move for signal in design.scenario.signals for move in signal.moves}
    blocks: list[Block] = [Heading("The network")]
    if street_plots.has_map(design.scenario):
        caption = (
            "Delay on each road in the model. Width shows flow, dots are signals, and the busiest route is "
            "shaded."
        )
        blocks.append(Picture(street_plots.network_map(results, route), caption))
    else:
        blocks.append(Text("There is no map, since the scenario does not say where its nodes are."))
    if signalled.intersection(pairwise(route)):
        caption = (
            f"Effective greens along the busiest route, from {route[0]} to {route[-1]}. "
            "The lines are drivers at the free speed who meet no queue."
        )
        blocks.append(Picture(street_plots.time_space(results, route), caption))
    return blocks


def sheet_tables(design: "SignalDesign") -> list[Table]:
    """Return the timing sheet and the table of movements of each signal, for plain text."""
    folds = [block for block in _sheets(design) if isinstance(block, Fold)]
    return [block for fold in folds for block in fold.blocks if isinstance(block, Table)]


def _sheets(design: "SignalDesign") -> list[Block]:
    plans = {name: with_timings(design.scenario, e.plan).signals for name, e in evaluations(design).items()}
    tables = {name: dict(list(design.movements(name).groupby("signal", sort=False))) for name in plans}
    overview, folds = [], []
    for k, signal in enumerate(design.scenario.signals):
        signals = {name: own[k] for name, own in plans.items()}
        rows = {
            name: own[signal.name].droplevel("signal") for name, own in tables.items() if signal.name in own
        }
        both = [signals["baseline"], signals["design"]]
        figures = [
            _ARROW.join(f"{round(v, 1):g}" for v in vs)
            for vs in ([s.cycle_s for s in both], [s.offset_s for s in both])
        ]
        if rows:
            pair = [rows["baseline"], rows["design"]]
            delays = [
                (t["delay_s_per_veh"] * t["demand_vph"]).sum() / max(t["demand_vph"].sum(), 1e-9)
                for t in pair
            ]
            figures += [_change(delays), _change([t["saturation"].max() for t in pair], 2)]
        overview.append([signal.name, *figures, *[""] * (4 - len(figures))])
        blocks = [
            _timing_sheet(signals),
            *(_movements(design.scenario, signals["design"], rows) if rows else ()),
        ]
        folds.append(Fold(f"Signal {signal.name}", blocks, open=len(design.scenario.signals) <= _OPEN_SHEETS))
    return [
        Heading("The signals"),
        Text(
            f"Figures are the model's, as it stands{_ARROW}designed. A cycle starts at its offset after "
            "midnight. Delay allows for random arrivals as the Highway Capacity Manual does, and "
            "saturation is demand over capacity in the busiest 15 minutes."
            + " Where programs switch by time of day, delays and queues are those of the whole run."
            * any(signal.start is not None for signal in design.scenario.signals)
            + " Flows are in passenger cars." * any(c.pce != 1 for c in design.scenario.classes)
        ),
        Table(["Signal", "Cycle, s", "Offset, s", "Delay, s/veh", "Highest saturation"], overview),
        *folds,
    ]


def _change(values: list[float], digits: int | None = None) -> str:
    return _ARROW.join(number(value, digits) for value in values)


def _timing_sheet(signals: dict[str, Signal]) -> Table:
    new = signals["design"]
    starts, rings = green_starts_s(new), any(s.ring > 1 for s in new.stages)
    rows = []
    for k, stage in enumerate(new.stages):
        times = [starts[k], stage.green_s, stage.yellow_s, stage.all_red_s, stage.shortest_s]
        times += [signals[name].stages[k].green_s for name in ("baseline", "webster")]
        rows.append(
            [
                stage.name + f" (ring {stage.ring}, barrier {stage.barrier})" * rings,
                *(f"{round(t, 1):g}" for t in times),
            ]
        )
    rows.append(
        [
            "Cycle",
            "",
            f"{round(new.cycle_s, 1):g}",
            "",
            "",
            "",
            *(f"{round(signals[n].cycle_s, 1):g}" for n in ("baseline", "webster")),
        ]
    )
    return Table(
        [
            "Stage",
            "Starts at, s",
            "Green",
            "Yellow",
            "All-red",
            "Minimum green",
            "Green before",
            "Webster's green",
        ],
        rows,
    )


def _movements(scenario: Scenario, signal: Signal, tables: dict[str, Any]) -> list[Block]:
    before, after, webster = tables["baseline"], tables["design"], tables["webster"]
    labels = {move: label or _ARROW.join(move) for move, label in after["label"].items()}
    rows = []
    for move, label in labels.items():
        old, new = before.loc[move], after.loc[move]
        rows.append(
            [
                label,
                _ARROW.join(move) * (label != _ARROW.join(move)),
                number(new["demand_vph"], 0),
                _change([old["delay_s_per_veh"], new["delay_s_per_veh"]]),
                _ARROW.join([old["level_of_service"], new["level_of_service"]]),
                _change([old["saturation"], new["saturation"]], 2),
                _change([old["max_queue_veh"], new["max_queue_veh"]], 0),
                number(webster.loc[move, "delay_s_per_veh"]),
            ]
        )
    header = [
        "Movement",
        "",
        "Veh/h",
        "Delay, s/veh",
        "Level of service",
        "Saturation",
        "Longest queue, veh",
        "Webster's delay",
    ]
    return [
        Text("The designed cycle. Dark green is protected, and light green gives way."),
        phase_diagram(
            signal, {m: labels[turn] for m in signal.moves if (turn := scenario.graph.roads(m)) in labels}
        ),
        Table(header, sorted(rows), labels=2),
    ]
