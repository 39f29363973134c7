"""A model of an Ax experiment in its own terms, and not in those of Ax's transforms."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from ax import Client
from ax.core.parameter import ChoiceParameter
from ax.core.trial_status import TrialStatus

from ..model import JumpGP
from .ax_generators import RAN


def model_of(client: Client, **options: Any) -> JumpGP:
    """A fitted model of a client's trials, in the experiment's own names, levels and units.

    Args:
        client: It may have had any strategy. A trial that failed, or gave NaN, is a failed run.
        options: Other keyword arguments of `JumpGP`.

    Returns:
        A model with an outcome for each metric. Its rows are named by their trials.
    """
    experiment, (means, errors) = client._experiment, _results(client)
    trials, parameters = experiment.trials, experiment.search_space.tunable_parameters
    arms = [trials[index].arms_by_name[name].parameters for index, name in means.index]
    X = pd.DataFrame(arms, means.index.get_level_values(0), list(parameters))
    known: dict[str, Any] = {"allow_missing_inputs": bool(X.isna().any(axis=None))}
    for name, own in parameters.items():
        if isinstance(own, ChoiceParameter) and not (
            own.is_ordered and own.is_numeric and not own.is_task
        ):
            X[name] = pd.Categorical(X[name], [*dict.fromkeys([*own.values, *X[name].dropna()])])
            known |= (
                {"task_feature": name, "output_tasks": [own.target_value]} if own.is_task else {}
            )
    is_failed, is_partial = means.isna().all(axis=1), means.isna().any(axis=1)
    known["nan_policy"] = "failure" if is_failed.any() else "omit"
    left_out = (is_partial & ~is_failed).to_numpy()
    if (known | options)["nan_policy"] == "failure" and left_out.any():
        warnings.warn(
            f"Trials {X.index[left_out].tolist()} lack a metric, and would be taken for failed "
            'runs, so they are left out. With nan_policy="omit", the failed ones are instead.',
            stacklevel=2,
        )
        X, means, errors = X[~left_out], means[~left_out], errors[~left_out]
    Y, is_known = means.set_axis(X.index), errors.notna() | means.isna()
    Yvar = errors.set_axis(X.index) ** 2 if is_known.all(axis=None) else None
    return JumpGP(X, Y, Yvar, **known | options).fit()


def _results(client: Client) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each metric's last mean and standard error, by trial and arm. A failed arm has NaN."""
    trials, keys = client._experiment.trials.values(), ["trial_index", "arm_name"]
    data = client._experiment.lookup_data().df
    data = data[data["trial_index"].isin([each.index for each in trials if each.status in RAN])]
    if not (works := np.isfinite(data["mean"].astype(float))).any():
        raise ValueError("The client has no completed trial with a finite value to fit a model to.")
    failed = [
        (t.index, arm.name) for t in trials if t.status == TrialStatus.FAILED for arm in t.arms
    ]
    empty = set(data[~works].set_index(keys).index)
    table = data.pivot(index=keys, columns="metric_name", values=["mean", "sem"]).astype(float)
    table = table.drop(list(empty)).reindex(sorted({*table.index, *failed}))
    return table["mean"], table["sem"]
