"""The search for neighbours."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gpytorch_jump.neighborhoods.subsets import NeighborIndex
from tests.examples import (
    uniform,
)


@pytest.mark.parametrize(("n", "dim"), [(300, 3), (300, 20), (40_000, 13)])
def test_neighbors_match_a_full_search(n, dim):
    points, X = uniform(n, dim).numpy(), uniform(130, dim, seed=4).numpy()
    assert np.array_equal(NeighborIndex(points).nearest(X, 7), cdist(X, points).argsort()[:, :7])
