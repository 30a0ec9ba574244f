"""What a freeway's results must say, where their totals alone would mislead."""

import pytest

import nodecontrol as nc


def said(result, words):
    return [line for line in result.warnings if words in line]


@pytest.mark.parametrize(("ramp_vph", "locks"), [(1400, True), (300, False)])
def test_gridlock_is_named_with_its_place_and_time(ramp_vph, locks):
    links = []
    for k in range(3):
        links += [
            nc.Link(f"r{k}", f"n{k}", f"n{(k + 1) % 3}", length_m=400),
            nc.Link(f"on{k}", f"s{k}", f"n{k}", length_m=200, kind="on_ramp"),
            nc.Link(f"off{k}", f"n{(k + 1) % 3}", f"e{k}", length_m=200, kind="off_ramp"),
        ]
    exits = {(f"r{k}", f"off{k}"): 0.25 for k in range(3)}
    ring = nc.Scenario(
        links, {f"on{k}": ramp_vph for k in range(3)}, exit_fractions=exits, start="07:00", end="08:00"
    )
    lines = said(nc.simulate(ring), "Gridlock: from 07:")
    assert [all(f"r{k}" in line for k in range(3)) for line in lines] == [True] * locks


def test_a_closed_road_is_no_gridlock():
    road = nc.corridor([500, 500], 1500, incidents=[nc.Incident("m1", 0, 3600, 0)], end=3600)
    assert (len(said(nc.simulate(road), "still queued")), said(nc.simulate(road), "Gridlock")) == (1, [])


@pytest.mark.parametrize(("length_m", "ramp_vph", "warned"), [(350, 1500, 1), (350, 400, 0), (1500, 1500, 0)])
def test_a_heavy_weave_draws_a_warning(length_m, ramp_vph, warned):
    road = nc.corridor([1000, length_m, 800], 4000, on_ramps={1: ramp_vph}, off_ramps={2: 0.2})
    assert len(said(nc.check(road), "on m1. Weaving is not modelled")) == warned


def test_demand_that_is_held_past_midnight_is_named():
    road = nc.corridor([1000], {"00:00": 500, "06:00": 3000, "23:30": 900}, end="24:00")
    assert said(nc.check(road), "held") == []
    assert len(said(nc.simulate(road.between("23:30", "25:00")), "at 23:30, is held until 25:00")) == 1


def test_a_ramp_in_two_parts_has_one_meter():
    road = nc.corridor([800, 400], 3500, lanes=2, on_ramps={1: 900}, end=900, step_s=10)
    upper = nc.Link("loop", "street", "on1_start", length_m=200, kind="on_ramp")
    road = road.replace(links=[*road.links, upper], demand_vph={"m0": 3500, "loop": 900})
    assert nc.design_metering(road, bound=False, time_limit_s=0.5).ramps == ("on1",)
    assert list(nc.compare(road, ["none"], runs=1, queue_limit=30).queue_limits_veh_per_lane) == ["on1"]
