"""Data and models that several test files use."""

import re
from functools import partial

import gpytorch
import torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.models import ExactGP
from torch.testing import assert_close

from gpytorch_jump import Boundary, JumpGP, JumpKernel, JumpMean, LocalGP
from gpytorch_jump.data.scaling import Units
from gpytorch_jump.gp.covariance import Inputs

MODELS = {
    "bayes": JumpGP,
    "overlapping": partial(JumpGP, num_neighbors=30),
    "mle": partial(JumpGP, inference="mle"),
    "local": LocalGP,
}


def uniform(*shape, seed=1):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def normal(*shape, seed=2):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def inputs_of(X, categories=()):
    return Inputs.of(X, Units.from_data(torch.tensor(X), torch.tensor(X[:, 0])), categories)


def margin(X):
    """The signed distance from the step."""
    return (X[..., 0] + 0.5 * X[..., 1] - 0.75) / 1.25**0.5


def step(X):
    return torch.sin(4 * X[..., 0]) + X[..., 1] + 10 * (margin(X) > 0)


def step_data(n, noise=0.05, seed=0):
    X = uniform(n, 2, seed=seed)
    return X, (step(X) + noise * normal(n, seed=seed + 100)).unsqueeze(-1)


def clear_of_step(m, distance=0.1):
    X = uniform(4 * m, 2, seed=7) * 0.9 + 0.05
    return X[margin(X).abs() > distance][:m]


def doubtful_point(model):
    """A point whose two sides are about equally likely."""
    X = torch.stack([torch.linspace(0.35, 0.65, 600), torch.full((600,), 0.5)], -1).double()
    return X[model.predict(X).side_probability.argmin()]


def rmse(prediction, truth):
    return (prediction.mean - truth).square().mean().sqrt()


def missed(prediction, truth, level=0.95):
    """The share of true values outside the intervals."""
    return 1 - ((prediction.cdf(truth) - 0.5).abs() <= level / 2).double().mean()


def shocks(prediction, truth):
    return missed(prediction, truth, 0.9998)


class ExactModel(ExactGP):
    def __init__(self, X, y, mean, kernel):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def marginal_likelihood(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return mll(self(*self.train_inputs), self.train_targets)


class Wavy(Boundary):
    """Reads the first input, however many there are, as GPyTorch's test cases require."""

    def __init__(self):
        super().__init__(1, active_dims=[0])

    def forward(self, x):
        return x[..., 0].sin()


def randomized(module):
    module = module.double()
    for seed, parameter in enumerate(module.parameters()):
        parameter.data = normal(parameter.numel(), seed=seed).view_as(parameter)
    return module


def assert_local_model_predicts_the_same(model, points):
    prediction = model.predict(points)
    for i, x in enumerate(points):
        gp = model.local_model(x)
        assert isinstance(gp, ExactGP)
        assert isinstance(gp.covar_module, JumpKernel) == isinstance(model, JumpGP)
        assert isinstance(gp.mean_module, JumpMean) == isinstance(model, JumpGP)
        exact, variance = gp(model.transform_inputs(x[None])), prediction.component_variances[i, 0]
        mean, spread = exact.mean[:, None], exact.variance[:, None]
        if hasattr(model, "outcome_transform"):
            mean, spread = model.outcome_transform.untransform(mean, spread)
        assert (mean - prediction.component_means[i, 0]).abs() < 1e-5 * variance.sqrt()
        assert_close(spread[0, 0], variance, rtol=1e-4, atol=0)


def sobol(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


def awkward_designs():
    ticks, X = torch.linspace(0, 1, 9).double(), uniform(60, 2)
    return {
        "repeated": torch.cat([X, X[:1].expand(300, 2)]),
        "grid": torch.cartesian_prod(ticks, ticks),
        "line": X[:, :1].expand(60, 2),
        "constant column": X * tensor([1, 0]) + tensor([0, 0.4]),
        "one place": X[:1].expand(30, 2),
        **{f"{n} rows": X[:n] for n in (1, 2, 3, 10)},
    }


class Circle(Boundary):
    """Its base side is the inside, or with a ``sign`` of -1 the outside."""

    def __init__(self, radius=0.2, middle=(0.5, 0.5), sign=1):
        super().__init__(2)
        self.sign = sign
        self.radius = torch.nn.Parameter(tensor(radius))
        self.middle = torch.nn.Parameter(tensor(middle))

    def forward(self, x):
        return self.sign * (self.radius - (x - self.middle).norm(dim=-1))


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
