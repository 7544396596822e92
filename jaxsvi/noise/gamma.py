"""The gamma distribution and its relatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._numerics.approximations import faster
from jaxsvi.noise.base import (
    Distribution,
    by_lane,
    common_shape,
    nearer_tail,
    not_negative,
    parameter,
    positive,
    together,
)
from jaxsvi.noise.quantile_table import Curve, Tabulated

_TINY = -50.0  # the logarithm of a quantile below which its series' first term is exact


class Exponential(Distribution):
    """Independent exponentials. `scale` is their mean, which is one over their rate.

    >>> Exponential([1.0, 2.0]).sample(jax.random.key(0), 5).shape
    (5, 2)
    """

    scale: Any = 1.0

    def __post_init__(self) -> None:
        self.scale = not_negative("scale", self.scale)

    @property
    def mean(self) -> Any:
        """scale."""
        return self.scale

    _known_mean = mean

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return np.shape(self.scale)

    def _draws(self, words: jax.Array, dtype: Any) -> jax.Array:
        tail, upper = nearer_tail(words, dtype)
        log1p = faster("log1p", tail) or jnp.log1p
        return by_lane(self.scale, tail) * -jnp.where(upper, jnp.log(tail), log1p(-tail))


class Gamma(Tabulated):
    """Independent draws with a density proportional to x^(shape − 1)·exp(−x/scale).

    >>> float(Gamma(shape=3.0, scale=2.0).mean)
    6.0
    """

    shape: Any
    scale: Any = 1.0

    def __post_init__(self) -> None:
        self.shape, self.scale = positive("shape", self.shape), not_negative("scale", self.scale)
        common_shape(shape=self.shape, scale=self.scale)

    @property
    def mean(self) -> Any:
        """shape · scale."""
        shape, scale = together(self.shape, self.scale)
        return shape * scale

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return common_shape(shape=self.shape, scale=self.scale)

    def _curve(self) -> tuple[Curve, list[Any]]:
        return _log_over_mean, [self.shape]

    def _of_curve(self, values: jax.Array) -> jax.Array:
        return by_lane(self.mean, values) * jnp.exp(values)


class Beta(Tabulated):
    """Independent draws on (0, 1), with a density proportional to x^(a − 1)·(1 − x)^(b − 1).

    >>> float(Beta(1.0, 3.0).mean)
    0.25
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        self.a, self.b = positive("a", self.a), positive("b", self.b)
        common_shape(a=self.a, b=self.b)

    @property
    def mean(self) -> Any:
        """a / (a + b)."""
        a, b = together(self.a, self.b)
        return a / (a + b)

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return common_shape(a=self.a, b=self.b)

    def _curve(self) -> tuple[Curve, list[Any]]:
        return _log_odds, [self.a, self.b]

    def _of_curve(self, values: jax.Array) -> jax.Array:
        return jax.nn.sigmoid(values)


class StudentT(Tabulated):
    """Independent draws of loc + scale·T, where T is Student's t with `df` degrees of freedom.

    Standard errors need an operator whose variance is finite, which that of T is only for df > 2.

    >>> StudentT(4.0, scale=[1.0, 2.0]).sample(jax.random.key(0)).shape
    (2,)
    """

    df: Any
    loc: Any = 0.0
    scale: Any = 1.0

    def __post_init__(self) -> None:
        self.df, self.loc = positive("df", self.df), parameter("loc", self.loc)
        self.scale = not_negative("scale", self.scale)
        common_shape(df=self.df, loc=self.loc, scale=self.scale)

    @property
    def mean(self) -> jax.Array:
        """loc, or NaN where df ≤ 1."""
        df, loc, _ = together(self.df, self.loc, self.scale)
        return jnp.where(df > 1, loc, jnp.nan)

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return common_shape(df=self.df, loc=self.loc, scale=self.scale)

    def _curve(self) -> tuple[Curve, list[Any]]:
        return _arcsinh_of_t, [self.df]

    def _of_curve(self, values: jax.Array) -> jax.Array:
        return by_lane(self.loc, values) + by_lane(self.scale, values) * jnp.sinh(values)


def _log_over_mean(z: np.ndarray, shape: np.ndarray) -> np.ndarray:
    from scipy.special import gammainccinv, gammaincinv, gammaln, log_ndtr, ndtr

    x = np.where(z < 0, gammaincinv(shape, ndtr(z)), gammainccinv(shape, ndtr(-z)))
    first_term = (log_ndtr(z) + gammaln(shape + 1)) / shape
    return np.where(first_term < _TINY, first_term - np.log(shape), np.log(x / shape))


def _log_of_beta(z: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.special import betainccinv, betaincinv, betaln, log_ndtr, ndtr

    x = np.where(z < 0, betaincinv(a, b, ndtr(z)), betainccinv(a, b, ndtr(-z)))
    first_term = (log_ndtr(z) + np.log(a) + betaln(a, b)) / a
    return np.where(first_term < _TINY, first_term, np.log(x))


def _log_odds(z: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _log_of_beta(z, a, b) - _log_of_beta(-z, b, a)


def _arcsinh_of_t(z: np.ndarray, df: np.ndarray) -> np.ndarray:
    """T = √df·sinh(L/2), where L is the log-odds of a Beta(df/2, df/2)."""
    return np.arcsinh(np.sqrt(df) * np.sinh(_log_odds(z, df / 2, df / 2) / 2))
