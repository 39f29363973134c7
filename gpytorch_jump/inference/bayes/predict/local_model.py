"""A neighbourhood's tree as the ExactGP that it is: nested JumpKernels and JumpMeans."""

from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from ....boundaries import LinearBoundary
from ....data.units import Units
from ....kernel import JumpKernel
from ....local import HARD, LocalExactGP, assign, fixed_noise
from ....mean import JumpMean
from .tree import Tree


class _Branch(NamedTuple):
    mean: Mean
    kernel: Kernel
    X: Tensor
    y: Tensor
    noises: Tensor


def local_model(root: Tree, side: Tree, factor: Tensor, x: Tensor, units: Units) -> LocalExactGP:
    """The neighbourhood's likeliest splits, given that x is on ``side`` and that it is whole.

    ``factor`` multiplies that side's variances at x.
    """
    x = units.restore_inputs(x)

    def holds_side(tree: Tree) -> bool:
        return tree is side or any(map(holds_side, tree.children))

    def branch(tree: Tree) -> _Branch:
        leads_to_side = any(map(holds_side, tree.children))
        if tree.whole and (tree is side or not (leads_to_side or tree.split_log_odds > 0)):
            (mean, kernel), own = tree.whole.modules(units), tree.whole.side
            X, y, noises = map(x.new_tensor, (own.points.X, own.points.y, own.noises))
            noises = (units.y_scale * own.prior.scale) ** 2 * noises
            if tree is side and factor != 1:
                kernel, noises = ScaleKernel(kernel).to(x), factor * noises
                assign(kernel, "outputscale", factor)
            return _Branch(mean, kernel, units.restore_inputs(X), units.y_scale * y, noises)
        low, high = map(branch, tree.children)
        X, y, noises = (torch.cat(pair) for pair in zip(low[2:], high[2:], strict=True))
        given, is_high = X, torch.arange(len(X), device=x.device) >= len(low.X)
        if leads_to_side:
            given = torch.cat([given, x[None]])
            is_high = torch.cat([is_high, is_high.new_tensor([holds_side(tree.children[1])])])
        assert tree.split is not None
        boundary = tree.split.boundary.hardened(units, given, is_high)
        mean = JumpMean(boundary, high.mean, low.mean)
        return _Branch(mean, JumpKernel(boundary, high.kernel, low.kernel), X, y, noises)

    mean, kernel, X, y, noises = branch(root)
    if side is root:
        nowhere = LinearBoundary(len(x), sharpness=HARD).to(x)
        mean, kernel = JumpMean(nowhere, mean), JumpKernel(nowhere, kernel)
    assert side.whole is not None
    floor = factor * units.y_scale**2 * side.whole.floor
    return LocalExactGP(X, y, fixed_noise(noises), mean, kernel, floor.item()).eval()
