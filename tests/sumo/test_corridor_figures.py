"""A corridor's stops, travel time and queues, against SUMO's vehicles."""

import numpy as np
import pytest
from pytest import approx

import nodecontrol as nc
from tests.sumo.arterials import arterial, watched

pytest.importorskip("libsumo")


@pytest.mark.parametrize(
    "street",
    [
        {"main_vph": 700, "cycle_s": 80},
        {"main_vph": 1700, "lanes": 2, "spacing_m": 350, "cycle_s": 90, "offsets": (0, 45, 0)},
        {"main_vph": 1200, "lanes": 2, "spacing_m": 450, "cycle_s": 70, "offsets": (0, 5, 60)},
    ],
)
def test_they_are_within_a_fifth_of_sumos(tmp_path, street):
    config = arterial(tmp_path, **street)
    design = nc.design_signals(nc.read_scenario(config), time_limit_s=0.01)
    table, queues = (
        design.corridors("baseline"),
        design.movements("baseline")["queue_95_m"].droplevel("signal"),
    )
    assert table.index.get_level_values("corridor")[0].startswith("High St, j")
    figures, errors = [], []
    for way, edges in {"EB": ["e1", "e2", "e3"], "WB": ["w3", "w2", "w1"]}.items():
        *journey, backs_m = watched(config, edges, street["cycle_s"])
        figures.append(
            [journey, table.xs(way, level="direction").iloc[0][["travel_time_s", "stops_per_veh"]]]
        )
        errors += [abs(queues[edge].max() / own - 1) for edge, own in zip(edges, backs_m, strict=True)]
    in_sumo, in_model = np.sum(figures, axis=0)
    assert in_model == approx(in_sumo, rel=0.2)
    assert np.median(errors) < 0.2
