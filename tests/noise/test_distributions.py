import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsvi import InputError, noise
from jaxsvi.noise.base import standard_normal
from jaxsvi.noise.multinomial import multinomial
from jaxsvi.noise.uniform import standard_sum

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (noise.Uniform(-1, 3), stats.uniform(-1, 4)),
        (noise.Normal(2, 3), stats.norm(2, 3)),
        (noise.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=math.exp(0.5))),
        (noise.Exponential(3), stats.expon(scale=3)),
        (noise.Gamma(0.5, 2), stats.gamma(0.5, scale=2)),
        (noise.Beta(2, 0.7), stats.beta(2, 0.7)),
        (noise.StudentT(3, 1, 2), stats.t(3, 1, 2)),
    ],
)
def test_draws_follow_scipys_law(ours, theirs):
    assert stats.kstest(ours.sample(KEY, 20_000), theirs.cdf).pvalue > 1e-3
    assert ours.mean == pytest.approx(theirs.mean())


@pytest.mark.parametrize("cov", [[[2.0, -1.2], [-1.2, 1.0]], [[1.0, 2.0], [2.0, 4.0]]])
def test_correlated_normals_have_their_covariance_even_if_singular(cov):
    draws = noise.MultivariateNormal([1.0, 2.0], cov).sample(KEY, 100_000)
    np.testing.assert_allclose(np.cov(draws.T), cov, rtol=0.02)


@pytest.mark.parametrize(
    "deviations", [[1e6, 1e6, 0.01, 1e6], [1e-8, 1, 1e8, 1e-3], [1e-6, 0, 1e3, 1e-6]]
)
def test_a_singular_covariance_keeps_each_variance_in_any_units(deviations):
    angles = np.array([0.3, 1.2, 2.0, 2.9])
    cov = np.cos(angles[:, None] - angles) * np.outer(deviations, deviations)
    root = np.asarray(noise.MultivariateNormal(0.0, cov)._staged(np.float32).root, float)
    assert (np.abs(root @ root.T - cov) <= 2e-6 * np.outer(deviations, deviations)).all()


def test_a_variance_that_is_mere_rounding_does_not_spoil_the_others():
    cov = np.diag([1, 2, 1e-34, 0])
    cov[0, 2] = cov[2, 0] = 1e-16
    root = noise.MultivariateNormal(0.0, cov)._staged(np.float32).root
    np.testing.assert_allclose(root @ root.T, cov, atol=1e-6)


def test_scenarios_keep_their_rows_together_and_follow_their_weights():
    rows = {"index": np.arange(4), "value": np.arange(8.0).reshape(4, 2)}
    draws = noise.Empirical(rows, weights=[0, 1, 3, 0]).sample(KEY, 20_000)
    np.testing.assert_array_equal(draws["value"], rows["value"][draws["index"]])
    assert set(draws["index"].tolist()) == {1, 2}
    assert (draws["index"] == 2).mean() == pytest.approx(0.75, abs=0.01)


def test_float32_normals_keep_every_bit_of_their_tails():
    low = np.unique(np.geomspace(1, 2**31, 2000).astype(np.int64)) - 1
    exact = stats.norm.ppf((low + 0.5) / 2**32)
    for words, sign in ((low, 1), (2**32 - 1 - low, -1)):
        found = jax.jit(lambda w: standard_normal(w, np.float32))(np.uint32(words))
        np.testing.assert_allclose(found, sign * exact, rtol=6e-7, atol=2e-7)


@pytest.mark.parametrize("z", [0.5, 2.0, 4.0])
def test_the_series_for_a_sum_of_uniforms_matches_the_irwin_hall_law(z):
    n = noise.Uniform()._exact_from
    total = Fraction(n / 2 - standard_sum(z, n) * math.sqrt(n / 12))
    top, bottom = total.as_integer_ratio()
    terms = ((-1) ** k * math.comb(n, k) * (top - k * bottom) ** n for k in range(int(total) + 1))
    exact = Fraction(sum(terms), bottom**n * math.factorial(n))
    assert stats.norm.ppf(float(exact)) == pytest.approx(-z, abs=1e-8)


@pytest.mark.parametrize("size", [30, 3000, 2**31 - 1])
def test_multinomial_counts_are_binomial_at_any_size(size):
    weights = np.array([0.5, 0.0, 0.02, 0.18, 0.3], np.float32)
    counts = np.asarray(many_counts(jnp.int32(size), weights), float)
    np.testing.assert_allclose(counts.sum(1), size, rtol=1e-6)
    assert not counts[:, 1].any()
    for column, p in zip(counts.T[[0, 2, 3]], weights[[0, 2, 3]], strict=True):
        law = stats.binom(size, float(p))
        evened = law.cdf(column) - law.pmf(column) * np.random.default_rng(0).random(len(column))
        assert stats.kstest(evened, "uniform").pvalue > 1e-3


@jax.jit
def many_counts(size, weights):
    return jax.vmap(lambda k: multinomial(k, size, weights))(jax.random.split(KEY, 20_000))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: noise.Uniform(2, 1), "at least low"),
        (lambda: noise.Uniform(0, np.inf), "finite"),
        (lambda: noise.Uniform(np.zeros(2), np.ones(3)), "broadcast"),
        (lambda: noise.Normal(0, -1), "zero or more"),
        (lambda: noise.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: noise.MultivariateNormal([0, 0, 0], np.eye(2)), "match mean"),
        (lambda: noise.Empirical(np.zeros((0, 2))), "one scenario"),
        (lambda: noise.Empirical([[1, 2], [3]]), "one length"),
        (lambda: noise.Empirical([1.0, np.nan]), "finite"),
        (lambda: noise.Empirical([1, 2], [1, -1]), "zero or more"),
        (lambda: noise.Empirical([1, 2], [0, 0]), "above zero"),
        (lambda: noise.Empirical([1, 2], [1]), "2 rows"),
    ],
)
def test_a_bad_parameter_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


@given(
    st.lists(st.sampled_from([0.0, 1e-9, 1e-4, 1.0, 3.0, 1e30]), min_size=6, max_size=6).filter(any)
)
def test_each_scenario_gets_its_share_of_the_random_words(weights):
    table = noise.Empirical(np.arange(6), weights)._staged(np.float32)
    words = np.diff(np.asarray(table.table, np.int64), prepend=0)
    shares = np.array(weights) / sum(weights)
    np.testing.assert_allclose(words / words.sum(), shares, rtol=1e-6, atol=2**-31)
    extremes = table._draws(jnp.array([0, 2**32 - 1], np.uint32), np.float32)
    assert (words[shares == 0] == 0).all() and (shares[np.asarray(extremes)] > 0).all()


@pytest.mark.parametrize("law", [noise.Normal, noise.LogNormal, noise.Uniform])
def test_parameters_of_other_ranks_and_dtypes_need_no_promotion(law, x64):
    made = law(jnp.zeros(2, np.float32), jnp.ones((3, 2), np.float64))
    assert made.sample(KEY, 4).shape == (4, 3, 2) and np.isfinite(made.mean).all()
