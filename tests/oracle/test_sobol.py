import numpy as np
import pytest

from jaxsvi.oracle import sobol


@pytest.mark.parametrize(("dimensions", "bits"), [(1, 20), (40, 20), (1500, 16), (21201, 16)])
def test_the_recurrence_gives_the_numbers_of_scipys_generator(dimensions, bits):
    np.testing.assert_array_equal(
        sobol.from_polynomials(dimensions, bits), sobol.from_points(dimensions, bits)
    )


def test_the_numbers_are_the_same_if_scipy_moves_its_file(monkeypatch):
    def moved(*_):
        raise FileNotFoundError

    usual = sobol.directions(7)
    monkeypatch.setattr(sobol, "from_polynomials", moved)
    np.testing.assert_array_equal(sobol.directions.__wrapped__(7), usual)
