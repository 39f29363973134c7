import matplotlib
import pytest
import torch

from gpytorch_jump import JumpGP
from tests.examples import step_data

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def step_model():
    """The default model, on few enough points for one neighbourhood."""
    return JumpGP(*step_data(80)).fit()


@pytest.fixture(scope="session")
def overlapping_model():
    """The default model, with many overlapping neighbourhoods."""
    return JumpGP(*step_data(150), num_neighbors=48).fit()
