"""Write signal timings in the format of the program that the scenario came from."""

from collections.abc import Callable
from pathlib import Path

from nodecontrol._files import PathLike, is_taken, refuse_inputs, write_files
from nodecontrol.errors import InputError
from nodecontrol.formats.folders import existing
from nodecontrol.formats.scenarios import is_utdf_file, scenario_files
from nodecontrol.formats.sumo import plan_additional
from nodecontrol.formats.utdf.writer import utdf_with_plan
from nodecontrol.network.arguments import require
from nodecontrol.network.plan import PLAN_RANGES, Plan

WRITERS: dict[str, Callable[[Path, Plan], str | bytes]] = {
    "plan.add.xml": plan_additional,
    "plan_UTDF.csv": utdf_with_plan,
}
_SOURCES = "a .sumocfg, or a UTDF file saved as CSV"


def export_plan(plan: Plan, source: PathLike, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a plan's signal timings as a file for SUMO or Synchro, whole or not at all. Return its path.

    Args:
        plan: the timings, or for SUMO the meter rates, such as a design's ``plan``. Signals that it does not
            name keep their own.
        source: where the scenario was read from. A ``.sumocfg`` gives an additional file, for SUMO to load
            after the configuration's own. A UTDF file gives a copy in which only the timings differ.
        path: the file to write, such as ``plan.add.xml``. It is never one of the source's own files.
        overwrite: replace the file if it exists.
    """
    require(plan, Plan, "plan", "design.plan")
    source, path = existing(source, _SOURCES), Path(path)
    if (name := native_name(source)) is None:
        raise InputError(f"{source} is not {_SOURCES}. Give one, or write the plan's tables with write_plan.")
    if any(getattr(plan, table) for table in PLAN_RANGES if (table, name) != ("rates_vph", "plan.add.xml")):
        raise InputError(
            "SUMO takes signal timings and meter rates, and Synchro timings only. Write this plan with "
            "write_plan."
        )
    refuse_inputs([path], scenario_files(source))
    if is_taken(path) and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True to replace it.")
    write_files(path.parent, {path.name: WRITERS[name](source, plan)})
    return path


def native_name(source: Path) -> str | None:
    """Return the usual name of a plan in the format of this source, if it has one of its own."""
    if source.suffix.lower() == ".sumocfg":
        return "plan.add.xml"
    return "plan_UTDF.csv" if is_utdf_file(source) else None
