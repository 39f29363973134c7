"""Data and models that several test files use."""

from functools import partial

import gpytorch
import torch

from gpytorch_jump import JumpGP, LocalGP

MODELS = {
    "bayes": JumpGP,
    "blended": partial(JumpGP, num_neighbors=30),
    "mle": partial(JumpGP, inference="mle"),
    "local": LocalGP,
}


def uniform(*shape, seed=1):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def normal(*shape, seed=2):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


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


class ExactModel(gpytorch.models.ExactGP):
    def __init__(self, X, y, mean, kernel):
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = mean, kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def marginal_likelihood(self):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return mll(self(*self.train_inputs), self.train_targets)
