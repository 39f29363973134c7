"""A `JumpGP` and a ``SingleTaskGP`` that should agree, and a ledge on which they should not."""

import copy

import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ZeroMean

from gpytorch_jump import JumpGP
from tests.examples import tensor

BOUNDS = tensor([[0, 0], [1, 1]])
NAMES = "covar_module", "mean_module", "likelihood"


def design(n, dim=2, seed=0):
    return torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed).draw(n).double()


def hills(X):
    """Two smooth outcomes, with their tops apart."""
    tops = tensor([[0.4, 0.4], [0.8, 0.6]])
    return 3 - tensor([4, 6]) * (X[..., None, :2] - tops).square().sum(-1)


def twins(X, Y, Yvar=None, **options):
    """With the same frozen parts and nothing that jumps, the two are one exact GP."""

    def parts():
        shape = X.shape[:-2] + torch.Size([Y.shape[-1]] * (Y.shape[-1] > 1))
        kernel = MaternKernel(batch_shape=shape).double().initialize(lengthscale=0.6)
        named = {"covar_module": kernel, "mean_module": ZeroMean(batch_shape=shape)}
        if Yvar is None:
            likelihood = GaussianLikelihood(batch_shape=shape).double()
            named["likelihood"] = likelihood.initialize(noise=0.01)
        return {name: part.requires_grad_(False) for name, part in named.items()}

    ours = JumpGP(X, Y, Yvar, **parts(), **options).fit()
    return ours, SingleTaskGP(X, Y, Yvar, **parts(), **options).eval()


def ledge(X):
    """It rises to 0.6 at (0.6, 0.4), and drops to -5 beyond."""
    return (X[..., :1] - (X[..., 1:2] - 0.4) ** 2).where(X[..., :1] < 0.6, -5.0)


def edge_of(model, outcome=None):
    """The point at the top of the ledge whose side is most in doubt, ``1 x 2``."""
    line = torch.stack([torch.linspace(0.45, 0.75, 301), torch.full((301,), 0.4)], -1).double()
    sureness = model.predict(line).side_probability
    return line[(sureness if outcome is None else sureness[:, outcome]).argmin(), None]


def share_between(draws, low=-4.0, high=-1.0):
    """Of the draws in the ledge's drop, where a Gaussian would put about 45% at its edge."""
    return ((draws > low) & (draws < high)).double().mean()


def default_twins(X, Y):
    """The same, with the default kernel, and so with the fast solver."""
    ours = JumpGP(X, Y)
    ours.covar_module.outputscale, ours.likelihood.noise = 1.0, 0.01
    ours.mean_module.constant = 2.0
    modules = {name: copy.deepcopy(getattr(ours, name)) for name in NAMES}
    theirs = SingleTaskGP(X, Y, outcome_transform=None, **modules).requires_grad_(False)
    return ours.requires_grad_(False).fit(), theirs.eval()
