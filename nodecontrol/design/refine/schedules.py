"""Refine each period of a schedule in SUMO, and then run the whole day with its changes of plan."""

from dataclasses import replace
from typing import overload

from nodecontrol._files import PathLike
from nodecontrol.design.effort import Effort, Progress, part_of
from nodecontrol.design.refine.refinement import check_runs, refine_design
from nodecontrol.design.refine.runs import SumoRunner, unwinding_if_terminated
from nodecontrol.design.signals.result import SignalDesign, SumoEvidence
from nodecontrol.design.signals.schedule import SignalSchedule
from nodecontrol.design.signals.verdict import Paired, wins_in_sumo
from nodecontrol.design.threads import in_threads
from nodecontrol.network.arguments import require

_FIRST_SEED, _DAYS = 501, 4


@overload
def refine_signals(
    design: SignalDesign,
    source: PathLike,
    runs: int,
    *,
    jobs: int = ...,
    time_limit_s: float | None = ...,
    progress: Progress | None = ...,
) -> SignalDesign: ...
@overload
def refine_signals(
    design: SignalSchedule,
    source: PathLike,
    runs: int,
    *,
    jobs: int = ...,
    time_limit_s: float | None = ...,
    progress: Progress | None = ...,
) -> SignalSchedule: ...
def refine_signals(
    design: SignalDesign | SignalSchedule,
    source: PathLike,
    runs: int,
    *,
    jobs: int = -1,
    time_limit_s: float | None = None,
    progress: Progress | None = None,
) -> SignalDesign | SignalSchedule:
    """Return the design with the plan that did best in SUMO, and SUMO's figures as its ``sumo``.

    The present plan stays if nothing clearly beats it. Ctrl-C or the time limit keeps the best plan so far.

    Args:
        design: from `design_signals` or `design_schedule`. Its locks, bounds and seed hold here too.
        source: the ``.sumocfg`` that the design's scenario was read from.
        runs: the most that SUMO may run, the confirmation included. A schedule has that many for each period,
            and eight more for the whole day.
        jobs: the runs to make at once, or -1 for one on each core. The result does not depend on it.
        time_limit_s: ends the runs then.
        progress: called with what is being done, and the share of the work that is done.
    """
    if not isinstance(design, SignalSchedule):
        require(design, SignalDesign, "design", "design_signals(scenario)")
    check_runs(runs, jobs)
    effort = Effort(time_limit_s, progress)
    if isinstance(design, SignalDesign):
        return refine_design(design, source, int(runs), jobs, effort)
    designs, parts = list(design.designs), len(design.designs) + 1
    for k, own in enumerate(designs):
        share = Effort(time_limit_s and time_limit_s / parts, part_of(progress, k / parts, (k + 1) / parts))
        designs[k] = refine_design(own, source, int(runs), jobs, share)
        if designs[k].status == "interrupted":
            return replace(design, designs=tuple(designs))
    design = replace(design, designs=tuple(designs))
    if any(own.changed for own in designs):
        with effort.stoppable():
            effort.stage("Running the whole day in SUMO", 1 - 1 / parts)
            design = _confirmed(design, source, effort)
    return design


def _confirmed(schedule: SignalSchedule, source: PathLike, effort: Effort) -> SignalSchedule:
    scenario, designs, seeds = schedule.scenario, schedule.designs, range(_FIRST_SEED, _FIRST_SEED + _DAYS)
    with (
        unwinding_if_terminated(),
        SumoRunner(source, start_s=scenario.start, end_s=scenario.end, other_days=True) as runner,
    ):
        pairs = []
        for seed in seeds:
            effort.tick()
            jobs = [(None, seed, ()), (schedule._plans[0], seed, schedule._plans[1])]
            pairs.append([own.delay_s_per_veh for own in in_threads(lambda job: runner.run(*job), jobs)])
    days = Paired(*zip(*pairs, strict=True))
    evidence = SumoEvidence(2 * _DAYS, tuple(seeds), tuple(days.before), tuple(days.after))
    record = designs[0]._record
    if wins_in_sumo(days) or not (
        record.settings.objective.is_delay and all(own._record.may_stay for own in designs)
    ):
        return replace(schedule, sumo=evidence)
    line = (
        f"Over the whole day in SUMO, the new plans change delay by {days.change:+.1%}. That is no clear "
        "gain, so the present plan is kept."
    )
    kept = tuple(replace(own, design=own.baseline, sumo=None) for own in designs)
    return replace(schedule, designs=kept, _sumo_warnings=(line,))
