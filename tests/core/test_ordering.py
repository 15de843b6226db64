"""Ordering by integer keys, against NumPy's own."""

import numpy as np
import pytest

from nestedcc.core import arrays, radix
from nestedcc.core.threads import limit_threads


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("widths", [[1], [8], [11], [12], [23], [34], [52], [53], [64], [5, 9], [40, 3, 64], [0, 7]])
def test_the_radix_sort_is_stable_for_keys_of_any_width(monkeypatch, widths, threads):
    monkeypatch.setattr(arrays, "_MIN_ROWS_FOR_RADIX", 0)
    monkeypatch.setattr(radix, "_MIN_SHARE", 10)
    generator = np.random.default_rng(sum(widths))
    # Few values, so that most rows are tied; half of them below zero; and the least and the greatest that fit.
    ends = [(-(2**width // 2), max(2**width // 2 - 1, 0)) for width in widths]
    keys = [generator.choice([*own, *generator.integers(*own, 200, endpoint=True)], 2_000) for own in ends]
    with limit_threads(threads):
        assert arrays.stable_order(*keys).tolist() == np.lexsort(keys[::-1]).tolist()


@pytest.mark.parametrize("size", [0, 1, 100, 300_000])
@pytest.mark.parametrize("kind", [np.bool_, np.int8, np.uint32, np.int64, np.uint64])
def test_any_kind_of_integer(size, kind):
    key = np.random.default_rng(1).integers(0, 2**64, size, np.uint64)
    key = (key % 2 if kind is np.bool_ else key).astype(kind)
    assert np.array_equal(arrays.stable_order(key), np.argsort(key, kind="stable"))
