"""The calibrate command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nodecontrol.cli import common
from nodecontrol.cli.common import Json
from nodecontrol.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from nodecontrol.design.calibration.result import Calibration


def _stations(text: str) -> Any:
    return typer.Option(metavar="STATION", help=f"{text}; repeatable.")


def calibrate(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="DETECTORS",
            help="A folder with stations.csv and readings.csv, or with files from PeMS.",
        ),
    ],
    more_days: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the scenarios and report.html.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="By default two hours before the first queue.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="HH:MM", help="By default two hours after the last queue.")
    ] = None,
    day: Annotated[
        list[str] | None,
        typer.Option(metavar="YYYY-MM-DD", help="Use this day, or these. By default all but unusual ones."),
    ] = None,
    trust: Annotated[list[str] | None, _stations("Use its readings as they are")] = None,
    distrust: Annotated[list[str] | None, _stations("Do not use its readings")] = None,
    freeway: Annotated[str | None, typer.Option(metavar="NUMBER", help="For PeMS's daily files.")] = None,
    direction: Annotated[
        str | None,
        typer.Option(
            metavar="WAY",
            help="N, S, E or W for PeMS; else rising or falling, as positions go with the traffic.",
        ),
    ] = None,
    postmiles: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="FROM TO", help="Keep the stations between these positions."),
    ] = None,
    road: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep the road of this calibration, and fit only the traffic."),
    ] = None,
    screen: Annotated[
        bool, typer.Option("--screen", help="Only list the doubtful stations and days.")
    ] = False,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop then, and keep the best fit so far.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Build a freeway from its detectors, for meter and compare. Ctrl-C keeps the best fit so far."""
    with common.command(as_json):
        if more_days and not day:
            raise InputError(
                f"DETECTORS is one folder or file, so '{more_days[0]}' is one too many. Give their folder."
            )
        if (out is None) != screen:
            raise InputError(
                "Give --out DIR to calibrate, or --screen to list only the doubtful stations and days."
            )
        from nodecontrol.design.calibration import calibrate as job
        from nodecontrol.design.effort import finishing
        from nodecontrol.formats.calibrated import refuse_other_tables
        from nodecontrol.formats.detectors.reader import read_detectors
        from nodecontrol.formats.scenarios import scenario_files
        from nodecontrol.output import CALIBRATION_FILES, save

        choices: dict[str, Any] = {
            "days": day and [*day, *(more_days or ())],
            "start": start,
            "end": end,
            "trust": trust or (),
            "distrust": distrust or (),
        }
        common.check_times(start, end)
        with common.progress_bar() as progress:
            progress("Reading the detectors", 0.0)
            detectors = read_detectors(path, freeway=freeway, direction=direction, postmiles=postmiles)
            if out is None:
                findings = job.screen_detectors(detectors, **choices)
            else:
                inputs = [] if road is None else scenario_files(road)
                common.check_out(out, CALIBRATION_FILES, [*detectors.files, *inputs])
                refuse_other_tables(out)
                result = job.calibrate(
                    detectors, **choices, road=road, time_limit_s=time_limit, progress=progress
                )
                with finishing(progress):
                    progress("Writing the scenarios and the report", 1.0)
                    files = save(result, out, keep=inputs)
        if out is None:
            _show_screening(findings, findings.attrs["notes"], as_json)
            return
        _show(result, files, as_json)
        if result.status == "interrupted":
            raise typer.Exit(common.INTERRUPTED)


def _show_screening(findings: "pd.DataFrame", notes: list[str], as_json: bool) -> None:
    if as_json:
        common.print_json({"screening": findings.to_dict("records"), "notes": notes})
        return
    for subject, fault, evidence, action in findings.to_numpy():
        print(f"{subject}: {fault}. {evidence} Its readings are {action}.")
    print(*["No station or day is in doubt."] * findings.empty, *notes, sep="\n")


def _show(result: "Calibration", files: list[Path], as_json: bool) -> None:
    from nodecontrol.report.calibration import bottleneck_table

    common.conclude(result, files, as_json)
    if as_json:
        return
    if (table := bottleneck_table(result)).rows:
        header, *rows = ([row[k] for k in (0, 1, 2, 3, 5, 8)] for row in (table.header, *table.rows))
        common.print_table(header, rows)
        print()
    for fault, own in result.screening().groupby("fault", sort=False)["subject"]:
        print(f"{fault.capitalize()}: {', '.join(own.unique())}")
    folder = files[-1].parent
    print(f"\nWrote days/, typical/, stations.csv, road.csv and report.html in {folder}")
    if any(link.kind == "on_ramp" for link in result.typical.links) and result._verdict.good:
        print(f"Read the report, and then run: nodecontrol meter {folder} --out plan")
