"""Random data sets and models, for Hypothesis."""

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st

from tests.examples import MODELS

quick = settings(
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)


models = st.sampled_from(sorted(MODELS))


@st.composite
def data_sets(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n, dim = draw(st.integers(1, 50)), draw(st.integers(1, 4))
    X = rng.uniform(size=(n, dim))
    X = np.round(4 * X) / 4 if draw(st.booleans()) else X
    y = np.sin(4 * X.sum(1)) + draw(st.sampled_from([0, 3, 1e4])) * (X[:, 0] > 0.4)
    y = y + draw(st.sampled_from([0, 0.1])) * rng.normal(size=n)
    return X, y, X.min(0) + np.ptp(X, axis=0) * rng.uniform(-0.2, 1.2, (6, dim))
