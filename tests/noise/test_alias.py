import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsvi.noise.alias import alias_table, drawn_rows


def assert_each_row_has_its_share_to_one_word(weights):
    table = alias_table(weights).astype(int)
    size = 2**32 // len(table)
    others, kept = np.divmod(table, size)
    words = kept + np.bincount(others, size - kept, len(table))
    wanted = np.pad(weights / weights.sum() * 2**32, (0, len(table) - len(weights)))
    assert abs(words - wanted).max() <= 1
    assert (words[wanted == 0] == 0).all()


@given(st.integers(0, 2**31), st.sampled_from([1, 2, 17, 1000]), st.sampled_from([0, 0.5, 8]))
def test_each_row_gets_its_share_of_the_words_and_one_with_no_weight_gets_none(seed, count, spread):
    rng = np.random.default_rng(seed)
    weights = np.round(rng.lognormal(0, spread, count), 1) * (
        rng.random(count) < rng.choice([0.5, 1])
    )
    weights[rng.integers(count)] = 1
    assert_each_row_has_its_share_to_one_word(weights)


@pytest.mark.parametrize("count", [300, 10**4, 10**6])
def test_the_rounding_of_many_equal_rows_does_not_add_up_in_another(count):
    assert_each_row_has_its_share_to_one_word(np.r_[count, np.full(count - 1, 0.3)])


def test_the_rows_change_at_the_very_word_that_the_table_names():
    table = alias_table(np.arange(20.0) % 4)
    size = 2**32 // len(table)
    others, kept = np.divmod(table.astype(int), size)
    buckets = np.flatnonzero(kept)
    edges = np.uint32(buckets * size + kept[buckets])
    np.testing.assert_array_equal(drawn_rows(table, edges - 1), buckets)
    np.testing.assert_array_equal(drawn_rows(table, edges), others[buckets])


def test_traced_weights_draw_the_same_rows_in_their_proportions():
    weights, words = np.float32(np.arange(20) % 4), np.uint32(np.arange(2**16) * 2**16 + 2**15)
    rows = jax.jit(lambda w: drawn_rows(alias_table(w), words))(weights)
    np.testing.assert_array_equal(rows, drawn_rows(alias_table(weights), words))
    np.testing.assert_allclose(np.bincount(rows) / 2**16, weights / weights.sum(), atol=1e-4)
