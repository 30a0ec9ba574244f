import numpy as np
from numpy.testing import assert_allclose

import nodecontrol as nc
from nodecontrol.design.sampling import mean_move_flows, random_traffic
from nodecontrol.engine.model import Model


def test_random_traffic_gives_a_turn_the_mean_and_variance_of_a_poisson_stream():
    road = nc.corridor([100, 100], 1800, off_ramps={1: 0.1}, step_s=5, end="120:00")
    model = Model(road)
    exit_move = model.move_index["m0", "off1"]
    day = random_traffic(model, np.random.default_rng(0))
    counts = (day.demand[day.demand_row, 0] * day.split[day.split_row, exit_move]).reshape(-1, 12).sum(axis=1)
    assert_allclose([counts.mean(), counts.var(), mean_move_flows(model)[exit_move] * 60], 3, rtol=0.12)
