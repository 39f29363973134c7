"""A neighbourhood's tree as the ExactGP that it is: nested JumpKernels and JumpMeans."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ....boundaries import LinearBoundary
from ....data.points import Points
from ....data.units import Units
from ....kernel import JumpKernel
from ....local import HARD, LocalExactGP, fixed_noise
from ....mean import JumpMean
from .tree import Tree


def local_model(root: Tree, side: Tree, points: Points, x: Tensor, units: Units) -> LocalExactGP:
    """The neighbourhood's likeliest splits, given that x is on ``side`` and that it is whole."""
    X, x = units.restore_inputs(x.new_tensor(points.X[root.rows])), units.restore_inputs(x)
    noises = torch.empty_like(X[:, 0])

    def holds_side(tree: Tree) -> bool:
        return tree is side or any(map(holds_side, tree.children))

    def modules(tree: Tree) -> tuple[Mean, Kernel]:
        own = root.rows.searchsorted(tree.rows)
        leads_to_side = any(map(holds_side, tree.children))
        if tree.split is None or tree is side or not (leads_to_side or tree.split_log_odds > 0):
            noises[own] = units.y_scale**2 * x.new_tensor(tree.whole.noises)
            return tree.whole.modules(units)
        given, is_high = X[own], tree.split.is_high
        if leads_to_side:
            given = torch.cat([given, x[None]])
            is_high = torch.cat([is_high, is_high.new_tensor([holds_side(tree.children[1])])])
        boundary = tree.split.boundary.hardened(units, given, is_high)
        means, kernels = zip(*map(modules, reversed(tree.children)), strict=True)
        return JumpMean(boundary, *means), JumpKernel(boundary, *kernels)

    mean, kernel = modules(root)
    if side is root:
        nowhere = LinearBoundary(len(x), sharpness=HARD).to(x)
        mean, kernel = JumpMean(nowhere, mean), JumpKernel(nowhere, kernel)
    y, floor = (
        units.y_scale * x.new_tensor(points.y[root.rows]),
        units.y_scale**2 * side.whole.floor,
    )
    return LocalExactGP(X, y, fixed_noise(noises), mean, kernel, floor.item()).eval()
