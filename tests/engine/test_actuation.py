"""Actuated signals and programs by time of day, against what their rules give by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import nodecontrol as nc

MAIN, BACK, SIDE, LEFT = ("w", "e"), ("e2", "w2"), ("s", "n"), ("l", "l2")
ENDS = {"w": "wx", "e": "xe", "e2": "fx", "w2": "xg", "s": "sx", "n": "xn", "l": "lx", "l2": "xm"}


def junction(signals, demand, end=1200):
    links = [nc.Link(name, *nodes, length_m=150, kind="street") for name, nodes in ENDS.items()]
    shares = dict.fromkeys([MAIN, BACK, SIDE, LEFT], 1)
    return nc.Scenario(
        links,
        dict.fromkeys([source for source, _ in shares], 0) | demand,
        turn_shares=shares,
        signals=signals,
        start=0,
        end=end,
    )


def stage(name, move, green_s, **more):
    return nc.Stage(name, green_s=green_s, protected=[move], yellow_s=4, **more)


def flowing(scenario, move, plan=None):
    flows = nc.simulate(scenario, plan, interval_s=1).movements(by_time=True)["vehicles"]
    return flows.xs(move, level=["from_link", "to_link"]).to_numpy() > 1e-9


def greens(scenario, move, plan=None):
    """Return the starts and the lengths of a saturated movement's effective greens, after the first few."""
    edges = np.flatnonzero(np.diff(flowing(scenario, move, plan), prepend=False))
    starts, ends = edges[: len(edges) // 2 * 2].reshape(-1, 2)[3:].T
    return starts, ends - starts


def test_a_saturated_stage_maxes_out_and_an_empty_one_gets_its_minimum():
    free = {"recall": "min", "force_off": "none", "max_green_s": 40}
    signal = nc.Signal("x", [stage("main", MAIN, 20, **free), stage("side", SIDE, 20, initial_s=7, **free)])
    scenario = junction([signal], {"w": 1800})
    starts, lengths = greens(scenario, MAIN)
    assert (set(lengths), set(np.diff(starts))) == ({40}, {40 + 4 + 7 + 4})
    assert set(greens(scenario, MAIN, nc.Plan(timings={"x": nc.Timing((16, 20))}))[1]) == {24}


def test_a_stage_without_a_call_is_skipped():
    signal = nc.Signal("x", [stage("main", MAIN, 20), stage("side", SIDE, 20, recall="none")])
    assert set(np.diff(greens(junction([signal], {"w": 1800}), MAIN)[0])) == {24}


def test_a_green_ends_once_its_queue_has_left():
    """The queue of 360 veh/h starts after 2 s, and leaves at 1,800 veh/h. Then the gap runs."""
    signal = nc.Signal("x", [stage("main", MAIN, 50), stage("side", SIDE, 40, recall="min")])
    starts, _ = greens(junction([signal], {"w": 1800, "s": 360}), MAIN)
    cycle = np.diff(starts).mean()
    green = cycle - 50 - 8
    assert green == approx(2 + 0.1 * (cycle - green) / (0.5 - 0.1) + 1, abs=1.5)


@pytest.mark.parametrize(("force_off", "side_s"), [("floating", 20), ("fixed", 20 + 15 + 4)])
def test_coordination_keeps_the_cycle_and_hands_on_what_is_left(force_off, side_s):
    stages = [
        stage("main", MAIN, 43, force_off="fixed"),
        stage("left", LEFT, 15, recall="none"),
        stage("side", SIDE, 20, recall="none", force_off=force_off),
    ]
    scenario = junction([nc.Signal("x", stages, offset_s=11)], {"w": 1800, "s": 1800})
    starts, lengths = greens(scenario, MAIN)
    assert set((starts + lengths) % 90) == {11 + 43 + 2}
    assert (set(greens(scenario, SIDE)[1]), set(lengths)) == ({side_s}, {90 - 8 - side_s})


@pytest.mark.parametrize("seed", range(6))
def test_rings_cross_the_barrier_together(seed):
    rng = np.random.default_rng(seed)

    def phase(name, move, green_s, ring, barrier):
        recall = str(rng.choice(["min", "none"]))
        return stage(name, move, green_s, ring=ring, barrier=barrier, recall=recall)

    stages = [
        phase("1", LEFT, 12, 1, 1),
        phase("2", MAIN, 24, 1, 1),
        phase("6", BACK, 40, 2, 1),
        phase("4", SIDE, 21, 1, 2),
    ]
    if seed % 2:
        stages[1:3] = [replace(own, recall="max", force_off="fixed") for own in stages[1:3]]
    demand = {
        name: dict(zip(range(0, 1200, 60), rng.uniform(0, 420, 20), strict=True))
        for name in ("w", "e2", "s", "l")
    }
    scenario = junction([nc.Signal("x", stages)], demand)
    main, back, side, left = (flowing(scenario, move) for move in (MAIN, BACK, SIDE, LEFT))
    assert not (side & (main | back | left)).any()
    assert not (main & left).any()
    count = nc.simulate(scenario).vehicles
    assert count.exited > 0.9 * count.arrived


def switched():
    early = nc.Signal("x", [stage("main", MAIN, 30), stage("side", SIDE, 22)])
    late = nc.Signal("x late", [stage("main", MAIN, 12), stage("side", SIDE, 20)], start="00:10")
    return junction([early, late], {"w": 1800})


def test_a_later_program_takes_over_at_its_start():
    starts, lengths = greens(switched(), MAIN)
    assert (set(lengths[starts < 600]), set(lengths[starts > 600])) == ({30}, {12})


def test_programs_and_actuation_are_stored(tmp_path):
    scenario = switched()
    first = scenario.signals[0]
    actuated = replace(first.stages[1], recall="none", gap_s=2.5, initial_s=6, force_off="fixed")
    scenario = scenario.replace(
        signals=[replace(first, stages=(first.stages[0], actuated)), scenario.signals[1]], name="x"
    )
    nc.write_scenario(scenario, tmp_path / "x")
    assert nc.read_scenario(tmp_path / "x") == scenario


def test_what_cannot_run_them_says_so():
    signal = nc.Signal("x", [stage("main", MAIN, 20), stage("side", SIDE, 20, recall="none")])
    scenario = junction([signal], {"w": 600})
    with pytest.raises(nc.NoExactSolutionError, match="'x' is actuated"):
        nc.simulate(scenario, engine="exact")
    with pytest.raises(nc.InputError, match="no gradient"):
        nc.network_function(scenario, {"greens_s": ["x"]})
    with pytest.raises(nc.InputError, match="recall is 'soft'"):
        junction([nc.Signal("x", [stage("main", MAIN, 20, recall="soft")])], {"w": 600})
    with pytest.raises(nc.InputError, match="give the later program a start"):
        junction([signal, replace(signal, name="y")], {"w": 600})
    for own, words in ((scenario, "as fixed-time"), (switched(), "by time of day")):
        assert any(words in line for line in nc.run_closed_loop(own, "none").warnings)
