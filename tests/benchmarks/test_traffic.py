"""The traffic benchmark scores both solvers fairly, and survives a missing peer."""

import numpy as np
import pytest

from benchmarks.jobs import traffic as benchmark
from jaxsvi.models import traffic

ROADS = traffic.Network([1, 1], [2, 2], [10, 20], 100, {(1, 2): 400}, b=1, power=1)


def test_the_gap_is_recomputed_from_link_flows():
    assert benchmark.relative_gap(ROADS, np.array([400.0, 0])) == pytest.approx(1 - 20 / 50)


def test_a_peer_that_was_stopped_or_is_missing_is_marked():
    ours = {"seconds": 2.0, "compiling": 1.0, "flow": [300.0, 100.0]}
    stopped = {"seconds": 30.0, "iterations": 9, "capped": True, "flow": [400.0, 0.0]}
    assert benchmark._cells(ROADS, ours, stopped)[3:] == ["> 30.00", "9", "6.0e-01", "> 15.0×"]
    assert benchmark._cells(ROADS, ours, None)[3] == "not installed"
