"""A neighbourhood's tree as the ExactGP that it is: nested JumpKernels and JumpMeans."""

import torch
from torch import Tensor

from ....boundaries import LinearBoundary
from ....data.units import Units
from ....kernel import JumpKernel
from ....local import HARD, LocalExactGP, fixed_noise
from ....mean import JumpMean
from .side import LocalModules, SideValues
from .tree import Tree


def local_model(
    root: Tree, side: Tree, values: SideValues, x: Tensor, units: Units
) -> LocalExactGP:
    """The neighbourhood's likeliest splits, given that x is on ``side`` and that it is whole.

    ``values`` are that side's at x.
    """
    x = units.restore_inputs(x)

    def holds_side(tree: Tree) -> bool:
        return tree is side or any(map(holds_side, tree.children))

    def branch(tree: Tree) -> LocalModules:
        leads_to_side = any(map(holds_side, tree.children))
        if tree.whole and (tree is side or not (leads_to_side or tree.split_log_odds > 0)):
            return tree.whole.modules(units, x, values if tree is side else None)
        low, high = map(branch, tree.children)
        X, y, noises = (torch.cat(pair) for pair in zip(low[2:5], high[2:5], strict=True))
        given, is_high = X, torch.arange(len(X), device=x.device) >= len(low.X)
        if leads_to_side:
            given = torch.cat([given, x[None]])
            is_high = torch.cat([is_high, is_high.new_tensor([holds_side(tree.children[1])])])
        assert tree.split is not None
        boundary = tree.split.boundary.hardened(units, given, is_high)
        mean = JumpMean(boundary, high.mean, low.mean)
        kernel, floor = JumpKernel(boundary, high.kernel, low.kernel), max(low.floor, high.floor)
        return LocalModules(mean, kernel, X, y, noises, floor)

    mean, kernel, X, y, noises, floor = branch(root)
    if side is root:
        nowhere = LinearBoundary(len(x), sharpness=HARD).to(x)
        mean, kernel = JumpMean(nowhere, mean), JumpKernel(nowhere, kernel)
    return LocalExactGP(X, y, fixed_noise(noises), mean, kernel, floor).eval()
