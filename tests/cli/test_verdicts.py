"""Python, the JSON, the console and the report say the same of a result."""

import json
from dataclasses import replace

import pytest

import nodecontrol as nc
from tests.cli.test_commands import Page, run
from tests.control.roads import blocked_exit, crossing, merge


def unserved_road():
    """The ramp's demand is above its capacity, and the merge's queue outlasts the run."""
    return nc.corridor([800, 800], 3900, lanes=2, on_ramps={1: 2200}, end="00:20", step_s=10)


def unserved_crossing():
    """One street's demand is above its capacity, and one green is below its minimum."""
    street = crossing()
    (signal,) = street.signals
    stages = [replace(signal.stages[0], min_green_s=25), *signal.stages[1:]]
    return street.replace(demand_vph={"a": 2500, "b": 300, "c": 300}, signals=[nc.Signal("x", stages)])


JOBS = {
    "simulate": (unserved_road, nc.simulate),
    "simulate --engine exact": (unserved_road, lambda s: nc.simulate(s, engine="exact")),
    "meter": (unserved_road, nc.design_metering),
    "signals": (unserved_crossing, nc.design_signals),
    "compare --controller none --controller alinea --runs 2": (
        unserved_road,
        lambda s: nc.compare(s, ["none", "alinea"], runs=2),
    ),
}


@pytest.mark.parametrize("command", JOBS)
def test_all_outputs_give_the_results_verdict_and_warnings(command, tmp_path):
    make, job = JOBS[command]
    nc.write_scenario(make(), tmp_path / "in")
    scenario = nc.read_scenario(tmp_path / "in")
    result, checked = job(scenario), nc.check(scenario).warnings
    assert checked
    assert set(checked) < set(result.warnings)
    assert any("still queued" in line for line in result.warnings)
    assert len(set(result.warnings)) == len(result.warnings)

    arguments = *command.split(), tmp_path / "in", "--out", tmp_path / "out"
    console, machine = run(*arguments), run(*arguments, "--json")
    printed = json.loads(machine.stdout)
    assert (printed["verdict"], printed["warnings"]) == (result.verdict, list(result.warnings))
    assert result.verdict in console.stdout
    for stderr in (console.stderr, machine.stderr):
        warned = [line for line in stderr.splitlines() if line.startswith("Warning: ")]
        assert warned == [f"Warning: {line}" for line in result.warnings]
    page = Page(tmp_path / "out" / "report.html").text
    assert [line for line in (result.verdict, *result.warnings) if line not in page] == []


def test_a_run_without_control_says_what_the_simulation_says():
    closed, simulated = nc.run_closed_loop(unserved_road(), "none"), nc.simulate(unserved_road())
    assert (closed.verdict, closed.warnings) == (simulated.verdict, simulated.warnings)
    assert closed.summary()["warnings"] == list(closed.warnings)


def test_a_run_tells_of_a_passed_queue_limit():
    tight = nc.controllers.Replay(nc.Plan(priorities={"on3": 1}))
    result = nc.run_closed_loop(blocked_exit(), tight, queue_limit=60)
    assert result.verdict.endswith("A ramp's queue passes its limit.")
    assert "exceeds the queue limit" in result.warnings[0]


def test_a_queue_that_clears_draws_no_warning():
    assert nc.simulate(blocked_exit()).warnings == ()


def test_a_simulation_checks_the_timings_that_it_ran():
    mended = nc.Plan(timings={"x": nc.Timing([25, 15, 12])})
    assert "below its minimum" in " ".join(nc.simulate(unserved_crossing()).warnings)
    assert "below its minimum" not in " ".join(nc.simulate(unserved_crossing(), mended).warnings)


def test_a_design_names_the_further_day_that_a_warning_is_about():
    road = merge(end="00:10")
    busy = road.replace(demand_vph=dict(road.demand_vph) | {"on2": 2500})
    warnings = nc.design_metering(road, days=[busy], bound=False).warnings
    assert any(line.startswith("Day 2: on2: its demand reaches 2,500") for line in warnings)
