import math

import jax
import numpy as np
import pytest

import jaxsvi
from benchmarks.jobs.paper import claims
from benchmarks.jobs.paper.claims import Cost
from benchmarks.jobs.paper.floor import sampling_floor
from jaxsvi import models

KEY = jax.random.key(0)


def test_the_floor_of_a_monopoly_is_its_closed_form():
    monopoly = models.cournot_market([4.0], [40.0], 2.0, 100.0)
    deviation = math.sqrt((0.8**2 + 0.4**2) / 3 / 10_000) / 4  # x = (d − a)/2b
    assert sampling_floor(monopoly, 10_000, 400) == pytest.approx(deviation, rel=0.1)


def test_the_floor_in_one_dimension_is_that_of_a_clipped_normal():
    deviation = math.sqrt(4 / 3 / 1e6) / 1.25 / math.sqrt(2)  # x = max(−q, 0)/F′(0)
    found = sampling_floor(models.complementarity(KEY, n=1), 10**6, 4000)
    assert found == pytest.approx(deviation, rel=0.05)


def test_algorithm_1_ends_within_three_times_the_floor_on_the_full_cournot_game():
    game = models.cournot(KEY)
    method = {"ours": next(iter(models.paper_methods().values()))}
    trace = jaxsvi.compare(game, methods=method, key=KEY)["ours"]
    floor = sampling_floor(game, int(trace.samples[0, -1]), 50)
    assert floor < np.sqrt(np.mean(trace.error[:, -1] ** 2)) < 3 * floor


def test_methods_that_never_arrive_are_ranked_by_their_final_error():
    found = {"Algorithm 1": Cost(90, 1e-3), "Wang": Cost(math.inf, 0.02), "Li": Cost(math.inf, 0.2)}
    assert claims.extreme("Algorithm 1", min, found)[0]
    assert claims.extreme("Li", max, found)[0]
    assert not claims.extreme("Wang", max, found)[0]
    assert not claims.close_to("Li", found)[0]
