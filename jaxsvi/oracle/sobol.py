"""Sobol' direction numbers: Joe and Kuo's, which SciPy holds."""

import functools
import importlib.resources

import numpy as np

from jaxsvi._core.checks import InputError

_MOST_DIMENSIONS = 21201


@functools.cache
def directions(dimensions: int) -> np.ndarray:
    """Words with their bits reversed, by (bit of the index, dimension)."""
    if dimensions > _MOST_DIMENSIONS:
        raise InputError(
            f"sampling='qmc' takes at most {_MOST_DIMENSIONS:,} random numbers a draw, "
            f"got {dimensions:,}"
        )
    bits = 20 if dimensions <= 256 else 16
    try:
        words = from_polynomials(dimensions, bits)
    except (OSError, KeyError):
        words = from_points(dimensions, bits)
    return np.array([[int(f"{word:032b}"[::-1], 2) for word in row] for row in words], np.uint32)


def from_polynomials(dimensions: int, bits: int) -> np.ndarray:
    """By Sobol's recurrence. SciPy's file is private, but importing `scipy.stats` takes 0.5 s."""
    table = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as stored:
        polynomials, initial = stored["poly"][:dimensions], stored["vinit"][:dimensions]
    degrees, each = np.log2(polynomials).astype(int), np.arange(dimensions)
    odd = np.zeros((bits, dimensions), np.int64)
    for bit in range(bits):
        new = odd[np.maximum(bit - degrees, 0), each]  # unused while `initial` lasts
        for back in range(1, bit + 1):
            has_term = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0) & 1)
            new ^= has_term * odd[bit - back] << back
        odd[bit] = np.where(bit < degrees, initial[:, min(bit, initial.shape[1] - 1)], new)
        odd[bit, 0] = 1  # van der Corput's sequence has no polynomial
    return odd << (31 - np.arange(bits))[:, None]


def from_points(dimensions: int, bits: int) -> np.ndarray:
    """The same numbers through SciPy's public generator."""
    from scipy.stats import qmc

    engine, rows = qmc.Sobol(dimensions, scramble=False, bits=30), []
    for bit in range(bits):
        # SciPy walks in Gray-code order, in which point 2^(bit+1) − 1 is this bit's direction.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append(engine.random(1)[0] * 2**32)
    return np.array(rows, np.int64)
