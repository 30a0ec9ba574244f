"""The demo: the two design jobs on examples of our own."""

from dataclasses import dataclass
from pathlib import Path

from nodecontrol._files import PathLike
from nodecontrol.control.metering.design import design_metering
from nodecontrol.design.effort import Progress, part_of
from nodecontrol.design.metering.result import MeteringDesign
from nodecontrol.design.signals import SignalDesign, design_signals
from nodecontrol.design.templates import street_example
from nodecontrol.formats.scenarios import write_scenario
from nodecontrol.network.builders import corridor
from nodecontrol.network.clock import Time
from nodecontrol.network.scenario import Scenario
from nodecontrol.output import save

QUEUE_LIMIT = 60


@dataclass(frozen=True)
class Demo:
    """The two designs, and the files that were written."""

    metering: MeteringDesign
    signals: SignalDesign | None  # None if Ctrl-C stopped the metering design
    files: list[Path]


def corridor_example() -> Scenario:
    """A morning peak in which the queue from the last merge reaches back over two busy exits."""

    def peak(*flows: float) -> dict[str, float]:
        return dict(zip(("07:00", "07:10", "07:25", "07:40", "07:50"), flows, strict=True))

    road = {"capacity_vphpl": 2000, "free_speed_kph": 100, "jam_density_vpkmpl": 120}
    return corridor(
        [1400, 560, 840, 280, 280, 280],
        peak(5000, 5900, 5900, 5400, 3800),
        on_ramps={
            2: peak(700, 1300, 1300, 800, 400),
            4: peak(700, 1300, 1250, 800, 400),
            5: peak(500, 1150, 1100, 600, 300),
        },
        off_ramps={1: 0.2, 3: 0.3},
        mainline=road,
        ramp={
            "length_m": 500,
            "lanes": 2,
            "capacity_vphpl": 1800,
            "free_speed_kph": 60,
            "jam_density_vpkmpl": 140,
        },
        end="08:15",
        step_s=10,  # keeps the relaxation small enough to give its bound within seconds
        name="Demo corridor",
    )


def demo(
    out: PathLike = "nodecontrol-demo",
    *,
    start: Time | None = None,
    end: Time | None = None,
    progress: Progress | None = None,
) -> Demo:
    """Meter a congested corridor into ``out``, and time a street's signals into ``out/signals``.

    Each example's tables are written to ``scenario`` beside its report, unless that folder exists.
    """
    metering = design_metering(
        corridor_example(),
        queue_limit=QUEUE_LIMIT,
        bound=True,
        start=start,
        end=end,
        progress=part_of(progress, 0.0, 0.5),
    )
    files = _save(metering, Path(out))
    if metering.status != "finished":
        return Demo(metering, None, files)
    signals = design_signals(
        street_example().replace(name="Demo street"),
        start=start,
        end=end,
        progress=part_of(progress, 0.5, 1.0),
    )
    return Demo(metering, signals, files + _save(signals, Path(out, "signals")))


def _save(design: MeteringDesign | SignalDesign, folder: Path) -> list[Path]:
    files = save(design, folder)
    if not (folder / "scenario").exists():
        write_scenario(design.scenario, folder / "scenario")
    return files
