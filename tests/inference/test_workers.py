import numpy as np
import pytest

from jaxbd.inference.workers import Workers


@pytest.mark.parametrize("vectorized", [False, True])
def test_one_function_serves_calls_of_several_shapes(vectorized):
    def total(parts):
        return sum(part.sum() for part in parts)

    with Workers(vectorized=vectorized) as workers:
        for sizes in ([3], [5], [5, 2]):
            calls = [([np.full(size, value) for size in sizes],) for value in (1.0, 2.0)]
            assert workers.map(total, calls) == [sum(sizes), 2 * sum(sizes)]
            assert workers.map(total, calls[1:]) == [2 * sum(sizes)]
