"""The GPyTorch modules that define a model's sides and its boundary, and the values set on them."""

import copy
import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from gpytorch import Module
from gpytorch.constraints import GreaterThan, Positive
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from linear_operator import to_dense
from torch import Tensor

from ..boundaries import Boundary
from ..data.checks import check_variance
from ..data.points import to_numpy
from ..data.scaling import Units
from ..gp.covariance import STRETCH, Inputs
from ..gp.default_modules import DefaultKernel, DefaultMean, theta_of
from ..gp.fast_fit import Given
from ..local import assign
from ..partition.sharing import OtherRegions

_KINDS = {
    "covar_module": Kernel,
    "mean_module": Mean,
    "likelihood": Likelihood,
    "boundary": Boundary,
}


@dataclass(frozen=True)
class Modules:
    """A model's kernel, mean, likelihood and boundary, any of which may be None."""

    covar_module: Any = None
    mean_module: Any = None
    likelihood: Any = None
    boundary: Any = None

    def __post_init__(self) -> None:
        for name, module in self.named().items():
            if not isinstance(module, _KINDS[name]):
                raise TypeError(f"{name} must be a {_KINDS[name].__name__}, got {module!r}.")

    @classmethod
    def of(cls, model: torch.nn.Module) -> Self:
        return cls(*(model._modules.get(field.name) for field in fields(cls)))

    def named(self) -> dict[str, Module]:
        return {name: module for name, module in vars(self).items() if module is not None}

    @property
    def has_own_sides(self) -> bool:
        """Among the modules that a user gave: whether any of them describes the sides."""
        return bool(self.named().keys() - {"boundary"})

    def describe(self) -> str:
        return "".join(
            f" with {name}={type(module).__name__}" for name, module in self.named().items()
        )

    def values(self) -> list[list[float]]:
        """Every parameter, to tell whether a user has changed one."""
        parameters = (p for module in self.named().values() for p in module.parameters())
        # Before torch 2.10, a tensor's own `tolist` fails under torch.func.
        return [to_numpy(p).ravel().tolist() for p in parameters]

    def detached(self) -> Self:
        """A copy in float64 on the CPU, for an engine to keep. Known noise stays with the data."""
        learned = self.likelihood if isinstance(self.likelihood, GaussianLikelihood) else None
        modules = copy.deepcopy((self.covar_module, self.mean_module, learned, self.boundary))
        return type(self)(*(module and module.to("cpu", torch.float64) for module in modules))

    def checked(self, X: Tensor, base_kernel: Kernel | None) -> Self:
        """The user's modules with X's type, if they work on such inputs. The boundary is copied."""
        if self.covar_module is not None and base_kernel is not None:
            raise ValueError("covar_module and base_kernel both name the sides' kernel. Pass one.")
        for name, module in self.named().items():
            if getattr(module, "batch_shape", ()):
                raise ValueError(f"{name} must have no batch shape: each side gets a copy.")
        for name, rank in (("covar_module", 2), ("mean_module", 1)):
            if name in self.named():
                _check_output(name, self.named()[name], X[:3], rank)
        learned = self.likelihood if isinstance(self.likelihood, GaussianLikelihood) else None
        sides = (m and m.to(X) for m in (self.covar_module, self.mean_module, learned))
        boundary = self.boundary and copy.deepcopy(self.boundary).to(X.device, torch.float64)
        return type(self)(*sides, boundary)  # type: ignore[call-arg]

    def completed(
        self,
        X: Tensor,
        units: Units,
        categories: tuple[list[int], ...],
        base_kernel: Kernel | None = None,
        has_own_sides: bool = False,
    ) -> Self:
        """With a default for each missing module but the boundary, for training inputs X."""
        kernel, likelihood = self.covar_module, self.likelihood
        if not isinstance(likelihood, GaussianLikelihood):
            likelihood = default_likelihood(has_own_sides).to(X.device)
        if kernel is None:
            inputs = Inputs.of(to_numpy(units.scale_inputs(X)), units, categories)
            y_scale = 1.0 if has_own_sides else units.y_scale.item()
            kernel = DefaultKernel.like(base_kernel, units, inputs, y_scale)
        mean = self.mean_module or DefaultMean().to(units.x_scale)
        return type(self)(kernel, mean, likelihood, self.boundary)

    def known_noise(self, rows: int, has_Yvar: bool) -> Tensor | None:
        """The variances of a fixed-noise likelihood; any that is not Gaussian is refused."""
        likelihood = self.likelihood
        if likelihood is None:
            return None
        if has_Yvar:
            raise ValueError("likelihood and train_Yvar both describe the noise. Pass one.")
        if isinstance(likelihood, GaussianLikelihood) and likelihood.noise.numel() == 1:
            return None
        if (
            isinstance(likelihood, FixedNoiseGaussianLikelihood)
            and likelihood.second_noise_covar is None
            and likelihood.noise.shape == (rows,)
        ):
            check_variance(likelihood.noise.detach(), "likelihood.noise")
            return likelihood.noise.detach().unsqueeze(-1)
        raise ValueError(
            f"This {type(likelihood).__name__} cannot work, as each side is an exact GP with one "
            "source of noise. likelihood must be a GaussianLikelihood with no batch shape, or a "
            f"FixedNoiseGaussianLikelihood with {rows} variances and no additional noise."
        )


@dataclass(frozen=True)
class ModelSpec:
    """All that an engine knows of the model: its modules, and the way from its units to theirs.

    Attributes:
        has_own_sides: Whether the user gave a kernel, a mean or a likelihood.
        input_transform: Leads from the boundary's units to the other modules', if they differ.
        categories: For each categorical column, where its indicators are among the inputs.
        given: What the user has set on the default modules.
        nu: The Matérn order that ``base_kernel`` names.
        other_regions: The other outcomes and the labels, whose boundaries it may share.
        unrelated_sources: An indicator of each source that may be a side of its own.
    """

    modules: Modules
    units: Units
    has_own_sides: bool
    input_transform: InputTransform | None
    categories: tuple[list[int], ...] = ()
    given: "UserValues | None" = None
    nu: float | None = None
    other_regions: OtherRegions = ()
    unrelated_sources: tuple[int, ...] = ()


def default_likelihood(for_own_sides: bool = False) -> GaussianLikelihood:
    constraint = GreaterThan(1e-8) if for_own_sides else Positive()
    likelihood = GaussianLikelihood(noise_constraint=constraint).double()
    assign(likelihood.noise_covar, "noise", 0.01)
    return likelihood


def check_boundary(boundary: Boundary, X: Tensor) -> None:
    if boundary.batch_shape:
        raise ValueError("boundary must have no batch shape: there is one for the whole domain.")
    _check_output("boundary", boundary, X.double(), 1)


@torch.no_grad()
def _check_output(name: str, module: Any, X: Tensor, rank: int) -> None:
    """Try a copy, as a fit would start it: within any constraints that are not enforced."""
    module, shape = copy.deepcopy(module).to(X), (len(X),) * rank
    for _, raw, constraint in module.named_parameters_and_constraints():
        if constraint is not None and not constraint.enforced and raw.requires_grad:
            raw.clamp_(*constraint)
    try:
        output = to_dense(module(X))
    except (RuntimeError, IndexError) as error:
        raise ValueError(f"{name} fails on train_X's {X.shape[-1]} columns: {error}") from error
    if output.shape != shape or not output.isfinite().all():
        raise ValueError(
            f"{name} must give finite values of shape {shape} on {len(X)} rows of train_X, got "
            f"shape {tuple(output.shape)} with {int((~output.isfinite()).sum())} that are not."
        )


@dataclass(frozen=True)
class UserValues:
    """Tells the values that a user gave the default modules from those that a fit wrote there.

    Local fits are made again after loading, so they need the user's values as `fit` saw them. Each
    tensor has the kernel's raw parameters, then the noise, then the mean's constant.

    Attributes:
        written: The raw values that the package last left in the modules.
        values: The user's, where ``is_set``. The noise is a log variance.
    """

    written: Tensor
    values: Tensor
    is_set: Tensor
    is_frozen: Tensor

    @classmethod
    def none(cls, modules: Modules) -> Self:
        raw = _read(modules)[0].cpu()
        return cls(raw, torch.zeros_like(raw), *torch.zeros(2, len(raw), dtype=torch.bool))

    def after_fit(self, modules: Modules) -> Self:
        return replace(self, written=_read(modules)[0])

    def current(self, modules: Modules, is_fitting: bool) -> Self:
        """With what the user has done to the modules since.

        Turning gradients off after a fit freezes nothing until the next one, and a cast to
        float32 sets nothing.
        """
        raw, values, is_frozen = _read(modules)
        is_new = ((raw != self.written) & (raw != self.written.float())) | (is_frozen & is_fitting)
        is_frozen = is_frozen.where(is_new | is_fitting, self.is_frozen)
        return type(self)(raw, values.where(is_new, self.values), is_new | self.is_set, is_frozen)


def in_units(
    given: UserValues | None, units: Units, kernel: DefaultKernel, nu: float | None
) -> Given:
    """What the user has set, for the fast solver. None stands for no values at all.

    Args:
        nu: The Matérn order that ``base_kernel`` names.
    """
    dim = len(units.x_scale)
    if given is None:
        return Given(np.full(3 * dim + 5, np.nan), np.zeros(3 * dim + 5, bool), None, nu)
    (_, values, is_set, is_frozen) = map(to_numpy, vars(given).values())
    y_scale = units.y_scale.item()
    # A lengthscale means something only under one order, so giving one keeps the kernel's.
    nu = kernel.nu if is_set[:dim].any() else nu
    values = np.where(is_set, values.astype(float), np.nan)
    theta = theta_of(values[:-2], to_numpy(units.x_scale) * STRETCH[kernel.nu], y_scale)
    theta = np.r_[theta, values[-2] / 2 - math.log(y_scale), np.nan, np.nan]
    constant = values[-1] / y_scale if is_frozen[-1] else None
    return Given(theta, np.r_[is_frozen[:-1], False, False], constant, nu)


@torch.no_grad()
def _read(modules: Modules) -> tuple[Tensor, Tensor, Tensor]:
    """The raw values, those that `UserValues.values` would hold, and which are frozen."""
    constant, likelihood = modules.mean_module.raw_constant, modules.likelihood
    # Known noise leaves the likelihood no parameter.
    noise = getattr(likelihood, "raw_noise", None)
    raw_noise = constant.new_zeros(1).requires_grad_() if noise is None else noise
    tensors = [*modules.covar_module.raw_parameters(), raw_noise, constant]
    raw = torch.cat([tensor.flatten().to(constant) for tensor in tensors])
    is_frozen = [not tensor.requires_grad for tensor in tensors for _ in range(tensor.numel())]
    values = raw.clone()
    if noise is not None:
        values[-2] = likelihood.noise.clamp_min(torch.finfo(raw.dtype).tiny).log()
    return raw, values, torch.tensor(is_frozen, device=raw.device)
