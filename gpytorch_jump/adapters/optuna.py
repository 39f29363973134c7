"""The adapter behind `gpytorch_jump.optuna`."""

import math
import secrets
import zlib
from typing import Any

import numpy as np

try:
    import pandas as pd
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError(
        "gpytorch_jump.optuna needs Optuna: install gpytorch-jump[optuna]."
    ) from error

from ..budgets import LARGE_SAMPLE
from ..data.checks import check_count
from ..data.points import Array
from ..model import JumpGP
from ..optimization.search import NoCandidateError
from ..optimization.suggest import suggest

Distributions = dict[str, BaseDistribution]


class JumpSampler(BaseSampler):
    """Proposes each trial by `suggest`, from a `JumpGP` of the study's finished trials.

    A trial that fails, or gives an infinite value, is a failed run. A pruned trial is a limit: its
    value is worse than the median of the completed ones. Running trials are pending.

    Args:
        seed: With the trial's number, it decides each proposal, also in a study that is resumed.
        n_startup_trials: So many trials are drawn at random first.

    Example:
        >>> import optuna
        >>> study = optuna.create_study(sampler=JumpSampler(seed=0))
        >>> study.optimize(lambda trial: abs(trial.suggest_float("x", -1, 1)), n_trials=14)
        >>> study.best_value < 0.05
        True
    """

    def __init__(self, *, seed: int | None = None, n_startup_trials: int = 10) -> None:
        self._seed = secrets.randbits(32) if seed is None else seed
        self._n_startup_trials = n_startup_trials
        check_count(self._seed, "seed", 0, 2**63 - 1)
        check_count(n_startup_trials, "n_startup_trials", 0, 2**31)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        return _distributions(_finished(study))

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: Any
    ) -> Any:
        sampler = RandomSampler(self._seed_for(trial, param_name))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        trials = _finished(study)
        if len(trials) < self._n_startup_trials or not (search_space and any(map(_works, trials))):
            return {}
        spaces = list(search_space.values())
        X, (Y, censoring) = _coded(trials, search_space), _responses(study, trials)
        levels = {i: _allowed(own) for i, own in enumerate(spaces) if _is_choice(own)}
        running = [t for t in study.get_trials(False, [TrialState.RUNNING]) if t.params]
        pending = _coded([t for t in running if t.number != trial.number], search_space)
        has_gaps = bool(np.isnan(np.r_[X, pending]).any())
        known = {"cat_dims": levels, "censoring": censoring, "allow_missing_inputs": has_gaps}
        model = JumpGP(X, Y, nan_policy="failure", progress=False, **known).fit()  # type: ignore[arg-type]
        goals = {j: each.name == "MAXIMIZE" for j, each in enumerate(study.directions)}
        try:
            (x,) = suggest(
                model,
                bounds=dict(enumerate(map(_allowed, spaces))),
                maximize=goals,
                constraints=dict.fromkeys(range(len(goals), Y.shape[1]), (None, 0)) or None,
                pending=pending,
                seed=self._seed_for(trial, ""),
            )
        except NoCandidateError:
            return {k: self.sample_independent(study, trial, k, v) for k, v in search_space.items()}
        each = zip(search_space, spaces, x.tolist(), strict=True)
        return {name: _decoded(code, own) for name, own, code in each if not math.isnan(code)}

    def _seed_for(self, trial: FrozenTrial, name: str) -> int:
        return zlib.crc32(f"{self._seed} {trial.number} {name}".encode())


def model_of(study: Study, **options: Any) -> JumpGP:
    """A fitted model of a study's finished trials, in its own names, levels and units.

    Args:
        study: It may have had any sampler. Its trials are read as `JumpSampler` reads them.
        options: Other keyword arguments of `JumpGP`.

    Returns:
        A model with an outcome for each objective, and then for each constraint.
    """
    if not any(map(_works, trials := _finished(study))):
        raise ValueError("The study has no completed trial with a finite value to fit a model to.")
    spaces, numbers = _distributions(trials), [trial.number for trial in trials]
    X = pd.DataFrame([trial.params for trial in trials], numbers, list(spaces))
    for name, own in spaces.items():
        if isinstance(own, CategoricalDistribution):
            # None is a choice like any other, and not an empty cell.
            labels = ["None" if choice is None else choice for choice in own.choices]
            X[name] = pd.Categorical.from_codes(
                np.nan_to_num(_coded(trials, {name: own})[:, 0], nan=-1).astype(int), labels
            )
    (Y, censoring), count = _responses(study, trials), len(study.directions)
    names = study.metric_names or [f"value {j}" if count > 1 else "value" for j in range(count)]
    known: dict[str, Any] = {"nan_policy": "failure" if np.isnan(Y).any() else "raise"}
    known |= {"censoring": censoring, "allow_missing_inputs": bool(X.isna().any(axis=None))}
    options = known | options
    return JumpGP(X, pd.DataFrame(Y, numbers, [*names, *_constraints(trials)]), **options).fit()


def _finished(study: Study) -> list[FrozenTrial]:
    return [each for each in study.get_trials(False) if each.state.is_finished() and each.params]


def _works(trial: FrozenTrial) -> bool:
    values = [*(trial.values or ()), *trial.constraints.values()]
    return trial.state == TrialState.COMPLETE and bool(np.isfinite(values).all())


def _distributions(trials: list[FrozenTrial]) -> Distributions:
    """Each parameter's latest, conditional ones included."""
    latest = {name: own for trial in trials for name, own in trial.distributions.items()}
    return {name: own for name, own in sorted(latest.items()) if not own.single()}


def _constraints(trials: list[FrozenTrial]) -> list[str]:
    return sorted({name for trial in filter(_works, trials) for name in trial.constraints})


def _responses(study: Study, trials: list[FrozenTrial]) -> tuple[Array, Array]:
    """The objectives' and the constraints' values, and their censoring."""
    names, count = _constraints(trials), len(study.directions)
    Y = np.full((len(trials), count + len(names)), np.nan)
    for row, trial in zip(Y, trials, strict=True):
        if _works(trial):
            row[:] = [*trial.values, *(trial.constraints.get(name, np.nan) for name in names)]
    has_run = np.array([_works(each) or each.state == TrialState.PRUNED for each in trials])
    # A constraint that was not reported is above the least that was, which says next to nothing.
    limits = np.r_[np.nanmedian(Y[:, :count], 0), np.nanmin(Y[:, count:], 0)]
    signs = [-1 if each.name == "MAXIMIZE" else 1 for each in study.directions] + [1] * len(names)
    is_limit = np.isnan(Y) & has_run[:, None]
    return np.where(is_limit, limits, Y), is_limit * signs


def _is_choice(distribution: Any) -> bool:
    return isinstance(distribution, CategoricalDistribution)


def _code(value: Any, distribution: Any) -> float:
    code = distribution.to_internal_repr(value)
    return math.log(code) if getattr(distribution, "log", False) else code


def _coded(trials: list[FrozenTrial], spaces: Distributions) -> Array:
    """A number for each parameter, and NaN where a trial did not ask for it."""
    each = ((trial.params, name, own) for trial in trials for name, own in spaces.items())
    codes = [_code(given[name], own) if name in given else np.nan for given, name, own in each]
    return np.array(codes, float).reshape(len(trials), len(spaces))


def _allowed(own: Any) -> Any:
    """The codes' range, or a list of them if they are few enough."""
    if _is_choice(own):
        return list(range(len(own.choices)))
    if own.step is None or (count := round((own.high - own.low) / own.step)) > LARGE_SAMPLE:
        return _code(own.low, own), _code(own.high, own)
    return [_code(own.low + own.step * k, own) for k in range(count + 1)]


def _decoded(code: float, own: Any) -> Any:
    if _is_choice(own):
        return own.choices[round(code)]
    value = math.exp(code) if own.log else code
    value = own.low + own.step * round((value - own.low) / own.step) if own.step else value
    return own.to_external_repr(min(max(value, own.low), own.high))
