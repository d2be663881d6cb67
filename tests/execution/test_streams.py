"""Streams against NumPy's own seeding."""

import pickle

import numpy as np
import pytest
from scipy.stats import qmc

from reldsl.execution.streams import stream_generator


def uses(rng):
    designs = [qmc.Sobol(2, rng=rng).random(4).ravel() for _ in range(2)]
    return np.concatenate([rng.random(3), *designs, pickle.loads(pickle.dumps(rng)).spawn(1)[0].random(3)])


@pytest.mark.parametrize(("stream", "seed"), [(0, 0), (1, 0), (0, 1), (7, 2**62 + 5)])
def test_the_same_numbers_and_children_every_time(stream, seed):
    expected = uses(np.random.Generator(np.random.SFC64([stream, seed])))
    for _ in range(2):
        np.testing.assert_array_equal(uses(stream_generator(stream, seed)), expected)
