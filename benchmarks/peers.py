"""The models that the benchmarks compare, each as a function from a problem to a forecast."""

import shutil
import subprocess
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial import cKDTree
from scipy.stats import norm
from torch import Tensor

from gpytorch_jump import JumpGP, LocalGP

from . import one_sided
from .problems import Array, Problem


@dataclass(frozen=True)
class Gaussian:
    """A peer's forecast, with the parts of ``Prediction`` that are scored."""

    mean: Array
    variance: Array
    median: Array

    def log_prob(self, y: Array) -> Array:
        return norm.logpdf(y, self.mean, np.sqrt(np.maximum(self.variance, 1e-12)))

    def quantile(self, probability: float) -> Array:
        return norm.ppf(probability, self.mean, np.sqrt(np.maximum(self.variance, 1e-12)))


Peer = Callable[[Problem, Array], Any]


def fit_single_task_gp(X: Tensor, Y: Tensor) -> SingleTaskGP:
    gp = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1]))
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp)).model


def single_task_gp(problem: Problem, X: Array) -> Gaussian:
    gp = fit_single_task_gp(torch.tensor(problem.X), torch.tensor(problem.y)[:, None])
    with torch.no_grad():
        posterior = gp.posterior(torch.tensor(X), observation_noise=problem.observed)
        mean = posterior.mean[:, 0].numpy()
        return Gaussian(mean, posterior.variance[:, 0].numpy(), mean)


def ours(model: Callable[..., Any], problem: Problem, X: Array) -> Any:
    return model(problem.X, problem.y, progress=False).fit().predict(X, problem.observed)


jump_gp = partial(ours, JumpGP)
paper_jump_gp = partial(ours, partial(JumpGP, inference="mle"))
local_gp = partial(ours, LocalGP)


def _unit_cube(problem: Problem, X: Array) -> tuple[Array, Array]:
    low, span = problem.X.min(0), np.ptp(problem.X, axis=0)
    return (problem.X - low) / span, (X - low) / span


def lagpy(problem: Problem, X: Array) -> Gaussian:
    """ALC neighbourhoods of 25 points, with the nugget fixed at 0.01."""
    from laGPy import laGP

    (train, test), level = _unit_cube(problem, X), problem.y.mean()
    with warnings.catch_warnings(action="ignore"):
        fits = [laGP(x, train, problem.y - level, start=6, end=25, g=0.01) for x in test]
    mean, variance = (np.ravel([fit[key] for fit in fits]) for key in ("mean", "s2"))
    return Gaussian(mean + level, variance, mean + level)


def muygpys(problem: Problem, X: Array) -> Gaussian:
    """30 neighbours and an RBF kernel, whose lengthscale is fitted by L-BFGS on 200 points."""
    from MuyGPyS.examples.regress import do_regress
    from MuyGPyS.gp.deformation import F2, Isotropy
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
    from MuyGPyS.gp.kernels import RBF
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.optimize import L_BFGS_B_optimize

    (train, test), level = _unit_cube(problem, X), problem.y.mean()
    kernel = RBF(deformation=Isotropy(F2, length_scale=Parameter(0.1, (1e-2, 1.0))))
    *_, mean, variance = do_regress(
        test,
        train,
        problem.y - level,
        nn_count=30,
        batch_count=200,
        opt_fn=L_BFGS_B_optimize,
        k_kwargs={"kernel": kernel, "noise": HomoscedasticNoise(0.01), "scale": AnalyticScale()},
        nn_kwargs={"nn_method": "exact", "algorithm": "ball_tree"},
    )
    return Gaussian(mean.ravel() + level, variance.ravel(), mean.ravel() + level)


def bare_floor(problem: Problem, X: Array) -> Gaussian:
    """The least that a local GP can do: find 25 neighbours, factorise and solve, with no fit."""
    rows = cKDTree(problem.X).query(X, 25)[1]
    offsets, y = torch.tensor((problem.X[rows] - X[:, None]) / 0.1), torch.tensor(problem.y[rows])
    covariance = torch.exp(-(torch.cdist(offsets, offsets) ** 2) / 2) + 0.01 * torch.eye(25)
    right = torch.stack([torch.exp(-offsets.square().sum(-1) / 2), y], -1)
    solved = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), right, upper=False)
    mean = solved.prod(-1).sum(-1).numpy()
    return Gaussian(mean, 1 - solved[..., 0].square().sum(-1).numpy(), mean)


def extra_trees(problem: Problem, X: Array) -> Gaussian:
    """The point estimate is the trees' median where there is a jump, and their mean elsewhere."""
    from sklearn.ensemble import ExtraTreesRegressor

    forest = ExtraTreesRegressor(200, random_state=0).fit(problem.X, problem.y)
    each = np.stack([tree.predict(X) for tree in forest.estimators_])
    return Gaussian(
        each.mean(0), each.var(0), np.median(each, 0) if problem.jumps else each.mean(0)
    )


def cluster_then_classify(problem: Problem, X: Array) -> Gaussian:
    """Two k-means clusters of y, a cross-validated SVM between them, and a GP for each."""
    from sklearn.cluster import KMeans
    from sklearn.model_selection import GridSearchCV
    from sklearn.svm import SVC

    train, test = _unit_cube(problem, X)
    labels = KMeans(2, n_init=4, random_state=0).fit_predict(problem.y[:, None])
    grid = {"C": [10, 1000], "gamma": [0.3, 3, 30]}
    chosen = GridSearchCV(SVC(), grid, cv=3).fit(train, labels).predict(test)
    mean, variance = np.empty((2, len(X)))
    for label in np.unique(chosen):
        own = replace(problem, X=problem.X[labels == label], y=problem.y[labels == label])
        part = single_task_gp(own, X[chosen == label])
        mean[chosen == label], variance[chosen == label] = part.mean, part.variance
    return Gaussian(mean, variance, mean)


def one_sided_smoother(problem: Problem, X: Array) -> Gaussian:
    """Qiu's, which gives no variance."""
    train, test = _unit_cube(problem, X)
    estimate = one_sided.smooth(train, problem.y, test)
    return Gaussian(estimate, np.full(len(X), np.nan), estimate)


_TGP = """
set.seed(0)
train <- read.table("train")
fit <- tgp::btgp(train[-1], train[[1]], read.table("test"), pred.n = FALSE, verb = 0)
write.table(fit[c("ZZ.mean", "ZZ.s2", "ZZ.med")], "out", row.names = FALSE, col.names = FALSE)
"""


def treed_gp(problem: Problem, X: Array) -> Gaussian:
    """``btgp`` of R's tgp, with its defaults. Its variance includes the noise."""
    if shutil.which("Rscript") is None:
        raise RuntimeError("The treed GP needs R and its tgp: apt-get install r-cran-tgp.")
    with TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "train"), np.c_[problem.y, problem.X])
        np.savetxt(Path(folder, "test"), X)
        subprocess.run(["Rscript", "-"], input=_TGP, text=True, cwd=folder, check=True)
        return Gaussian(*np.loadtxt(Path(folder, "out"), ndmin=2).T)
