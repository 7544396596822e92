"""Flax's NNX reads JAX's private names, so a new JAX can break it until Flax's next release."""

import pytest


def nnx_or_skip():
    """The module. Where it fails inside JAX the test is left to `make test-lowest`."""
    try:
        from flax import nnx
    except ImportError as error:
        if not (error.name or "").startswith("jax."):
            raise
        pytest.skip(f"this Flax cannot be imported with this JAX: {error}")
    return nnx
