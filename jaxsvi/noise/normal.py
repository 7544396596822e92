"""The normal distribution and its relatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi._core.checks import InputError, is_concrete
from jaxsvi._linear.dense import cholesky, eigh
from jaxsvi._numerics.autodiff import divide
from jaxsvi._tracing.boundary import compiled
from jaxsvi.noise.base import (
    Distribution,
    by_lane,
    common_shape,
    not_negative,
    parameter,
    standard_normal,
    together,
)


class _Gaussian(Distribution):
    """A function of independent standard normals."""

    def _of_standard(self, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _draws(self, words: jax.Array, dtype: Any) -> jax.Array:
        return self._of_standard(standard_normal(words, dtype))

    @property
    def _exact_from(self) -> int | None:
        return 1

    def _batch_mean(self, key: jax.Array, size: jax.Array, dtype: Any) -> jax.Array:
        z = jax.random.normal(key, (*self._word_shape, 1), dtype)
        return self._of_standard(z / jnp.sqrt(size.astype(dtype)))[..., 0]


class Normal(_Gaussian):
    """Independent normals with this mean and standard deviation.

    >>> Normal(jnp.zeros(3), 0.1).sample(jax.random.key(0)).shape
    (3,)
    """

    mean: Any = 0.0
    std: Any = 1.0

    def __post_init__(self) -> None:
        self.mean, self.std = parameter("mean", self.mean), not_negative("std", self.std)
        common_shape(mean=self.mean, std=self.std)

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return common_shape(mean=self.mean, std=self.std)

    def _of_standard(self, z: jax.Array) -> jax.Array:
        return by_lane(self.mean, z) + by_lane(self.std, z) * z


class LogNormal(_Gaussian):
    """Independent draws of exp(log_mean + log_std·Z), with Z standard normal."""

    log_mean: Any = 0.0
    log_std: Any = 1.0

    def __post_init__(self) -> None:
        self.log_mean = parameter("log_mean", self.log_mean)
        self.log_std = not_negative("log_std", self.log_std)
        common_shape(log_mean=self.log_mean, log_std=self.log_std)

    @property
    def mean(self) -> jax.Array:
        """exp(log_mean + log_std² / 2)."""
        log_mean, log_std = together(self.log_mean, self.log_std)
        return jnp.exp(log_mean + log_std**2 / 2)

    _known_mean = mean

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return common_shape(log_mean=self.log_mean, log_std=self.log_std)

    def _of_standard(self, z: jax.Array) -> jax.Array:
        return jnp.exp(by_lane(self.log_mean, z) + by_lane(self.log_std, z) * z)

    @property
    def _exact_from(self) -> None:
        return None


_GAP = 1e4  # times rounding. If all eigenvalues are above that or within rounding, the rank is low


@compiled()
def _root(cov: jax.Array) -> jax.Array:
    """A matrix R with RRᵀ = cov, whose every row is right to its own rounding.

    It comes from the correlations, since the rounding of an eigenvalue is that of the largest.
    A variance that is itself mere rounding can make those indefinite, and cov then serves as it is.
    """
    fixed = jax.lax.stop_gradient(cov)
    varies = jnp.diagonal(fixed) > 0
    scale = jnp.sqrt(jnp.where(varies, jnp.diagonal(fixed), 1))
    values = eigh(fixed / scale[:, None] / scale[None])[0]
    scale = jnp.where(values[0] >= -_rounding(values), scale, 1)
    return jnp.where(varies, scale, 0)[:, None] * _factor(cov / scale[:, None] / scale[None])


def _rounding(eigenvalues: jax.Array) -> jax.Array:
    return len(eigenvalues) * 4 * jnp.finfo(eigenvalues.dtype).eps * eigenvalues[-1]


def _factor(cov: jax.Array) -> jax.Array:
    """A matrix R with RRᵀ = cov: Cholesky's, or by eigenvalues where cov is singular to rounding.

    There, dR = V·D with Dᵢⱼ = (Vᵀ·dcov·V)ᵢⱼ/(sᵢ + sⱼ), where V holds the eigenvectors and s the
    roots of the eigenvalues. That leaves out a change among the directions with no variance. It
    is negligible if the eigenvalues fade away, as a smooth kernel's do. If they stop short, it may
    be all that matters, as at a correlation of 1, so the derivative is NaN.
    """
    fixed = jax.lax.stop_gradient(cov)
    values, vectors = eigh(fixed)
    rounding = _rounding(values)
    # Cholesky's derivative divides by its pivots, so none may be mere rounding.
    pivots = jnp.diagonal(cholesky(fixed)) ** 2
    definite = (pivots > len(cov) * jnp.finfo(cov.dtype).eps * jnp.diagonal(fixed)).all()
    roots = jnp.sqrt(jnp.where(values < -rounding, jnp.nan, values.clip(0)))
    varies = values > rounding
    fades = (varies & (values < _GAP * rounding)).any()
    slopes = jnp.where(
        varies[:, None] | varies[None], divide(1, roots[:, None] + roots[None], 0), 0
    )
    change = vectors.T @ _change_in(cov, definite | fades) @ vectors
    singular = vectors @ (jnp.diag(roots) + slopes * change)
    safe = jnp.where(definite, cov, jnp.eye(len(cov), dtype=cov.dtype))
    return jnp.where(definite, cholesky(safe), singular)


@jax.custom_jvp
def _change_in(cov: jax.Array, known: jax.Array) -> jax.Array:
    """Zeros, whose derivative is that of cov if it is `known` to serve, and else NaN."""
    return 0 * cov  # batched like its tangent, which JAX 0.10 needs


_change_in.defjvps(lambda t, _, cov, known: t * jnp.where(known, 1, jnp.nan), None)


class MultivariateNormal(_Gaussian):
    """Correlated normals: a vector with this mean and covariance matrix, which may be singular.

    >>> MultivariateNormal([0.0, 1.0], [[1.0, 0.8], [0.8, 1.0]]).sample(jax.random.key(0)).shape
    (2,)
    """

    mean: Any
    cov: Any

    def __post_init__(self) -> None:
        self.mean, self.cov = parameter("mean", self.mean), parameter("cov", self.cov)
        shape = self.cov.shape
        if len(shape) != 2 or shape[0] != shape[1] or self.mean.shape not in ((), shape[:1]):
            raise InputError(
                f"cov must be square and match mean; their shapes are {shape} and {self.mean.shape}"
            )
        if is_concrete(self.cov):
            cov = np.asarray(self.cov, float)
            slack = len(cov) * 4 * np.finfo(self.cov.dtype).eps * np.linalg.norm(cov, 2)
            if np.abs(cov - cov.T).max() > slack or np.linalg.eigvalsh(cov)[0] < -slack:
                raise InputError("cov must be symmetric and positive semidefinite")

    def _staged(self, dtype: Any) -> Distribution:
        return _Correlated(self.mean, _root(self.cov))

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return self.cov.shape[:1]


class _Correlated(_Gaussian):
    """mean + root·Z."""

    mean: Any
    root: Any

    @property
    def _word_shape(self) -> tuple[int, ...]:
        return self.root.shape[:1]

    def _of_standard(self, z: jax.Array) -> jax.Array:
        return by_lane(self.mean, z) + self.root.astype(z.dtype) @ z
