"""The models that users build."""

import warnings
from collections.abc import Hashable
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from torch import Tensor

from . import botorch_patches
from .boundaries import Boundary
from .data.checks import check_choice
from .data.rows import NanPolicy
from .data.schema import CatDims
from .explain.borders import list_jumps
from .explain.importance import Importance, sobol_indices
from .explain.rules import Vocabulary
from .explain.sources import source_correlations
from .explain.summary import Summary, summarize
from .inference.engine import Options
from .inference.modules import Modules
from .jumps.jump import Jump
from .jumps.queries import JumpQueries, checked_level
from .jumps.region_map import RegionMap
from .surrogate.base import Surrogate
from .surrogate.building import Knowledge, build
from .surrogate.config import Config
from .surrogate.joint_fit import JointFit


class _Patched(Surrogate):
    """Patches BoTorch when the first model is built or unpickled, and not on an import."""

    def _start(self, joint: JointFit, modules: dict[str, Any]) -> None:
        super()._start(joint, modules)
        botorch_patches.install()


class JumpGP(_Patched, saved_as="JumpGP"):
    """A Gaussian process for functions that jump, in place of BoTorch's ``SingleTaskGP``.

    Each neighbourhood is split by learned boundaries, and a point is predicted from its own side.
    Data goes in and results come out in any units; the transforms are not needed.

    Args:
        train_X: ``n x d`` inputs: a tensor, array, list or frame. One input may be a vector.
            Leading dimensions make a batch of data sets. A frame's text, boolean and categorical
            columns are categories.
        train_Y: ``n`` responses, or ``n x m`` for m outcomes, which share boundaries and errors
            as far as the evidence says. A column of 0 and 1 is a pass or a fail.
        train_Yvar: Their noise variances, if known; learned otherwise.
        outcome_transform: A BoTorch outcome transform. By default there is none, or
            ``Standardize`` if the sides have a kernel, a mean or a likelihood of your own.
        input_transform: A BoTorch input transform.
        cat_dims: Other columns that hold categories, by position or by name. A dict gives each
            one's levels, those with no data yet included.
        train_regions: The name or the number of each row's region, such as its phase; None or NaN
            where that is unknown. A labelled row needs no response.
        censoring: For each response, −1 if the truth is below it, 1 if above, and else 0. Text in
            ``train_Y`` such as ``"<0.5"`` or ``">100"`` says the same.
        outcome_bounds: The least and the greatest possible response, either of which may be None.
            Several outcomes may each have a pair, in a list or by name.
        allow_missing_inputs: Whether an input may be NaN, None or null. A training row with such a
            gap counts for less, and a test point gets the mixture over what its value could be.
        task_feature: The column that names each row's source, by position or by name. Each source
            has its own level, scale and noise. As in ``MultiTaskGP``, it may be the third argument.
        output_tasks: The sources that are predicted where X lacks that column; all by default.
        all_tasks: Every source, those with no rows yet included.
        rank: Taken from ``MultiTaskGP``'s programs, with a warning: there is no such matrix here.
        covar_module: The sides' kernel. Each side fits a copy, on the transformed data, and this
            one gets the values of the largest side.
        mean_module: The sides' mean, likewise. By default each has an unknown constant.
        likelihood: A Gaussian likelihood, likewise.
        boundary: The form of a boundary that you expect, in the units of ``train_X``.
            ``model.boundary`` is a fitted copy. One with no free parameter, such as a `Threshold`,
            is always there. Other boundaries, of any shape, are found with or without it.
        inference: ``"bayes"`` averages over boundaries and predicts a mixture of the sides.
            ``"mle"`` is the paper's estimator: one boundary, and one side.
        num_neighbors: The size of a neighbourhood. By default it grows with d for ``"bayes"``,
            and is 25 for ``"mle"``.
        neighborhood: ``"nearest"``, or ``"greedy"`` for those that lower the variance most.
        base_kernel: Each side's kernel, which gets an output scale. ``"mle"`` takes any, and RBF
            by default. ``"bayes"`` takes a plain ``RBFKernel()`` or ``MaternKernel(nu)`` for the
            interactions, and by default chooses between Matérn 3/2 and RBF by evidence.
        boundary_degree: For ``"mle"``, the boundary's polynomial degree; 1 by default.
        split_rule: For ``"mle"``: ``"likelihood"``, the paper's and the default, splits wherever
            that fits better; ``"bic"`` charges for the split's parameters.
        nan_policy: What a NaN in ``train_Y`` means. ``"raise"`` refuses it, ``"omit"`` leaves its
            row out, and ``"failure"`` takes it for a failed run, and learns where runs fail.
        acceptable_risk: For ``"failure"``: the chance of failing at which `posterior` values a run
            at half a safe one; 0.15 by default. Lower is more careful; 0.5 shows true chances.
        failure_value: For ``"failure"``: what a failed run reads in `posterior`. By default it is
            a middling success, which is no improvement whether you maximise or minimise.
        progress: Whether long fits and predictions show a progress bar.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 1, 40)
        >>> model = JumpGP(x, x + 10 * (x > 0.5)).fit()
        >>> model.predict([0.45, 0.55]).median.round(decimals=2)
        tensor([ 0.4500, 10.5500])
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        outcome_transform: OutcomeTransform | Any = DEFAULT,
        input_transform: InputTransform | None = None,
        *,
        cat_dims: CatDims = None,
        train_regions: Any = None,
        censoring: Any = None,
        outcome_bounds: Any = None,
        allow_missing_inputs: bool = False,
        task_feature: Hashable | None = None,
        output_tasks: Any = None,
        all_tasks: Any = None,
        rank: int | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        likelihood: Likelihood | None = None,
        boundary: Boundary | None = None,
        inference: str = "bayes",
        num_neighbors: int | None = None,
        neighborhood: str = "nearest",
        base_kernel: Kernel | None = None,
        boundary_degree: int | None = None,
        split_rule: str | None = None,
        nan_policy: str = "raise",
        acceptable_risk: float | None = None,
        failure_value: float | None = None,
        progress: bool = True,
    ) -> None:
        if type(train_Yvar) is int and task_feature is None:
            # MultiTaskGP takes task_feature third, and train_Yvar fourth.
            task_feature, train_Yvar = train_Yvar, None
            if isinstance(outcome_transform, Tensor | None):
                train_Yvar, outcome_transform = outcome_transform, DEFAULT
        if rank is not None:
            warnings.warn(
                "JumpGP learns how much the sources agree on each side, so rank has no effect.",
                stacklevel=2,
            )
        check_choice(inference, "inference", ("bayes", "mle"))
        options = Options.checked(
            inference, num_neighbors, neighborhood, base_kernel, boundary_degree, split_rule
        )
        modules = Modules(covar_module, mean_module, likelihood, boundary)
        if inference == "mle" and modules.named():
            raise ValueError(
                f'inference="mle" cannot use {list(modules.named())}: it scales each neighbourhood '
                "by itself, and takes its kernel as base_kernel. Use the default inference."
            )
        policy = NanPolicy.checked(nan_policy, acceptable_risk, failure_value)
        data = (train_X, train_Y, train_Yvar)
        config = Config(options, policy, modules.has_own_sides, progress)
        recorded = censoring, outcome_bounds, allow_missing_inputs
        known = Knowledge(cat_dims, train_regions, *recorded, task_feature, output_tasks, all_tasks)
        self._start(*build(data, known, config, outcome_transform, input_transform, modules))

    def summary(self) -> Summary:
        """Say on one screen what the model has found, and warn if it should not be trusted.

        Returns:
            The data, the regions and their rules, the inputs that matter, the noise, the outliers,
            and how well the leave-one-out intervals hold. Print it, or end a cell with it.
        """
        return summarize(self, self._named_outcomes("summary"), self._vocabulary)

    def importance(self, *, level: float = 0.95) -> Importance:
        """Weigh each input by its total Sobol index, with a category as one input.

        Each input is drawn from its own training values, independently of the others. So where
        inputs depend on each other, as shares of a mixture do, an index says how much the model
        leans on that input, in part at points that cannot occur.

        Args:
            level: The probability of each interval.

        Returns:
            An `Importance`.

        Example:
            >>> import torch
            >>> X = torch.quasirandom.SobolEngine(2).draw(40)
            >>> JumpGP(X, X[:, 0] + 9 * (X[:, 1] > 0.5)).fit().importance().total.argmax().item()
            1
        """
        level, outcomes = checked_level(level), self._named_outcomes("importance", every=True)
        table = torch.stack([sobol_indices(each, level) for _, each in outcomes], -1).squeeze(-1)
        inputs = self._vocabulary.columns or tuple(range(table.shape[1]))
        names = self._config.outcome_names or tuple(range(len(outcomes)))
        return Importance(table[0], table[1:3], table[3], inputs, names)

    def jumps(self, *, level: float = 0.95) -> list[Jump]:
        """List the jump between each pair of regions that touch, with a rule for where it lies.

        Args:
            level: The probability with which each interval holds the truth.

        Returns:
            A `Jump` for each pair, and for each outcome that jumps there, the most important first.
            The edge of failure leads them, if there is one. Smooth data has none.

        Example:
            >>> import torch
            >>> x = torch.arange(40.0)
            >>> (jump,) = JumpGP(x, x / 10 + 7 * (x > 24)).fit().jumps()
            >>> jump.rule, round(jump.size)
            (x0 > 24.5 (24 to 25), 7)
        """
        level, outcomes = checked_level(level), self._named_outcomes("jumps")
        data, regions, joint = self._first, self._region_map(False, "jumps"), self._fitted()
        rows = data.X[~data.has_gap | data.has_gap.all()]
        rows = rows if joint.labels is None else torch.cat([rows, joint.labels.X.to(rows)])
        if (tasks := self._config.tasks) and len(tasks.outputs) == 1:
            rows[:, tasks.column] = tasks.codes[tasks.outputs[0]]
        return list_jumps(
            outcomes, regions, rows, self._vocabulary, level, joint.labels is not None
        )

    def jumps_between(
        self, a: Any, b: Any, *, level: float = 0.95, min_probability: float = 0.5
    ) -> list[Jump]:
        """Find the jumps on the straight path from one point to another.

        Args:
            a, b: The path's ends, in the units of ``train_X``.
            level: The probability with which each interval holds the truth.
            min_probability: Less likely jumps are not listed. At 0, steep stretches are too.

        Returns:
            A `Jump` for each, in order from a.

        Example:
            >>> import torch
            >>> x = torch.arange(40.0)
            >>> (jump,) = JumpGP(x, x / 10 + 7 * (x > 24)).fit().jumps_between(0, 39)
            >>> round(jump.size, 1), jump.position_interval.round().tolist()
            (7.0, [[24.0], [25.0]])
        """
        queries = self._queries("jumps_between")
        ends = self._points(a, "a", is_training=True), self._points(b, "b", is_training=True)
        return queries.jumps_between(*ends, level, min_probability)

    def jump_at(self, x: Any, *, level: float = 0.95) -> Jump:
        """Measure the jump across the model's ``boundary``, whether or not one is likely.

        Args:
            x: A whole point on the boundary.
            level: The probability with which the size's interval holds the truth.

        Returns:
            A `Jump` whose size is the value on the upper side, where B > 0, less that on the lower.

        Example:
            >>> import torch
            >>> from gpytorch_jump import Threshold
            >>> age = torch.arange(40.0, 90.0)
            >>> model = JumpGP(age, age / 10 + 3 * (age >= 65), boundary=Threshold(65)).fit()
            >>> round(model.jump_at(65).size, 1)
            3.0
        """
        return self._queries("jump_at").jump_at(self._points(x, "x", is_training=True), level)

    def regions(self, X: Any, *, connected: bool = False) -> Tensor:
        """Give each point's likeliest region, as a place in `region_names`.

        Where a jump fades out, its regions keep their labels, and their border runs on without a
        jump. With ``nan_policy="failure"``, the label is −1 where a run would likely fail.

        Args:
            X: ``q x d`` points.
            connected: Whether each region is in one piece. By default, pieces that stand off a
                common neighbour by much the same jump, as islands do, are one region.

        Returns:
            An integer for each point. Regions that ``train_regions`` names come first, and then
            the others, from the one with the most training points.

        Example:
            >>> import torch
            >>> x = torch.arange(40.0)
            >>> JumpGP(x, x / 10 + 7 * (x > 24)).fit().regions([5, 20, 30]).tolist()
            [0, 0, 1]
        """
        if not isinstance(connected, bool):
            raise TypeError(f"connected must be True or False, got {connected!r}.")
        outcomes, X = self._outcome_queries("regions"), self._points(X, is_training=True).detach()
        labels = self._region_probabilities(X, connected, "regions").argmax(-1)
        for outcome in outcomes if X.numel() else ():
            labels[outcome.is_failing(X.flatten(0, -2)).view(labels.shape)] = -1
        return labels

    def region_probabilities(self, X: Any) -> Tensor:
        """The probability that each point is in each region, given that a run there succeeds.

        A region's border is where any outcome jumps, or where the names in ``train_regions`` meet.

        Args:
            X: ``q x d`` points, or with leading batch dimensions. Results are differentiable in it.

        Returns:
            ``q x R``, with a column for each of `region_names`. Each row sums to one.

        Example:
            >>> import torch
            >>> x, phases = torch.arange(40.0), ["ice"] + [None] * 38 + ["water"]
            >>> model = JumpGP(x, x / 10 + 7 * (x > 24), train_regions=phases).fit()
            >>> model.region_names, model.region_probabilities([20, 30]).round().tolist()
            (('ice', 'water'), [[1.0, 0.0], [0.0, 1.0]])
        """
        X = self._points(X, is_training=True)
        return self._region_probabilities(X, False, "region_probabilities").to(self._first.X)

    @property
    def region_names(self) -> tuple[Hashable, ...]:
        """The labels of ``train_regions``, sorted; then ``"region 2"`` and so on for the others."""
        return self._region_map(False, "region_names").names

    @property
    def task_correlations(self) -> Tensor:
        """The correlations of the sources' functions over the training inputs.

        It is ``T x T``, in the order of `input_levels`, after any dimensions of data sets and
        outcomes. What the model does not know of a source counts too, so one with few rows keeps
        about the prior's correlation.
        """
        if self._config.tasks is None:
            raise ValueError("task_correlations needs a model with task_feature.")
        each = list(map(source_correlations, self._fitted().outcomes))
        return self._config.layout.stacked.join(each).to(self._first.X)

    def _region_probabilities(self, X: Tensor, connected: bool, method: str) -> Tensor:
        regions, rows = self._region_map(connected, method), X.flatten(0, -2)
        if not len(rows):
            return X.new_zeros(*X.shape[:-1], len(regions.names))
        regions.check_places(rows.detach())
        return regions.probabilities(rows).to(X.device).unflatten(0, X.shape[:-1])

    def _region_map(self, connected: bool, method: str) -> RegionMap:
        outcomes, joint = self._outcome_queries(method), self._fitted()
        if connected not in joint.region_maps:
            joint.region_maps[connected] = RegionMap(
                outcomes, self._first.X, joint.labels, connected
            )
        return joint.region_maps[connected]

    @property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(
            self.input_names or self._config.titles[0], self._config.schema, self._first.X.shape[-1]
        )

    def _outcome_queries(self, method: str) -> list[JumpQueries]:
        """For each outcome, with a boundary's source before those that share it."""
        every = (each for _, each in self._named_outcomes(method))
        return sorted(every, key=lambda each: len(each.engine.spec.other_regions))

    def _named_outcomes(
        self, method: str, every: bool = False
    ) -> list[tuple[Hashable, JumpQueries]]:
        """A curve's leading outcome stands for it, unless ``every`` one is needed."""
        if self.batch_shape:
            raise NotImplementedError(
                f"{method} needs one data set, and no batch of fantasies. Build a model on that "
                "data set."
            )
        self._first.require_unbatched(method)
        joint = self._fitted()
        places = range(len(joint.fits))
        keys = (
            self._config.outcome_names
            or self._config.titles[1]
            or (places if len(places) > 1 else [None])
        )
        shown = places if every or joint.leader is None else [joint.leader]
        return [(keys[j], JumpQueries.of(joint.outcome(j), method)) for j in shown]

    def _queries(self, method: str) -> JumpQueries:
        return JumpQueries.of(self._only_fit(method), method)


class LocalGP(_Patched, saved_as="LocalGP"):
    """The paper's baseline: an unsplit, maximum-likelihood GP on each point's neighbours.

    Its arguments and methods are those of `JumpGP` with ``inference="mle"``, less the boundary's.

    Example:
        >>> import torch
        >>> x = torch.linspace(0, 1, 40)
        >>> LocalGP(x, x**2).fit().predict([0.5]).mean.round(decimals=2)
        tensor([0.2500])
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        outcome_transform: OutcomeTransform | None = None,
        input_transform: InputTransform | None = None,
        *,
        cat_dims: CatDims = None,
        num_neighbors: int | None = 25,
        neighborhood: str = "nearest",
        base_kernel: Kernel | None = None,
        nan_policy: str = "raise",
        acceptable_risk: float | None = None,
        failure_value: float | None = None,
        progress: bool = True,
    ) -> None:
        options = Options.checked("local", num_neighbors, neighborhood, base_kernel)
        policy = NanPolicy.checked(nan_policy, acceptable_risk, failure_value)
        data, config = (train_X, train_Y, train_Yvar), Config(options, policy, False, progress)
        transforms = outcome_transform, input_transform
        self._start(*build(data, Knowledge(cat_dims), config, *transforms, Modules()))
