"""Runs an engine over many points a chunk at a time, here or through joblib."""

import ctypes
import hashlib
import os
import pickle
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import joblib
import numpy as np
import torch
from joblib.parallel import get_active_backend
from torch import Tensor
from tqdm import tqdm

from ..data.points import Array, Observations, to_numpy
from ..posteriors.mixture import Mixture
from .engine import Engine

# Work shorter than this shows no progress bar.
QUIET_SECONDS = 3.0

# The numbers of two of glibc's malloc parameters.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


# In a worker process, the engine of the latest call, with its index and its fitted local models.
_received: dict[str, Engine] = {}


def progress_bar(description: str, progress: bool, items: Any = None, **options: Any) -> tqdm:
    return tqdm(
        items, description, delay=QUIET_SECONDS, disable=not progress, leave=False, **options
    )


def joint_mixture(
    engine: Engine, X: Tensor, observed: Observations | None, progress: bool = False
) -> Mixture:
    """The mixture at ``b x q x d`` points, differentiably."""
    if X.numel() == 0:
        return Mixture.empty(X)
    size = max(engine.chunk_size * min(X.shape[1], 8) // X.shape[1], 1)
    if len(X) <= size:
        return engine.mixture(X, observed)
    order = torch.as_tensor(_local_order(engine, to_numpy(X[:, -1])), device=X.device)

    def run(rows: Tensor) -> Mixture:
        return engine.mixture(X[rows], observed and observed[rows])

    return _collect(map(run, order.split(size)), order, progress)


@dataclass(frozen=True)
class _Share:
    """One worker's test points, or training rows to leave out.

    Not a bare array: joblib would scatter that to one Dask worker, and lose it with that worker.
    """

    items: Array


def marginal_mixtures(engine: Engine, items: Array, n_jobs: int | None, progress: bool) -> Mixture:
    """The mixture at test points (``m x d``) or left-out rows (``m``), on any number of workers."""
    if (workers := joblib.effective_n_jobs(n_jobs)) == 1:
        return _in_chunks(engine, items, progress)
    # Neighbouring points share fits, so each worker takes one region.
    order = np.argsort(engine.rough_locality(_places(engine, items)), kind="stable")
    shares = [_Share(items[rows]) for rows in np.array_split(order, workers) if len(rows)]
    return _collect(_in_parallel(engine, shares, n_jobs), torch.from_numpy(order), progress)


def _in_chunks(engine: Engine, items: Array, progress: bool) -> Mixture:
    def run(chunk: Array) -> Mixture:
        if chunk.ndim == 1:
            return engine.leave_one_out(chunk)
        return engine.mixture(torch.tensor(chunk).unsqueeze(1))

    order, size = _local_order(engine, _places(engine, items)), engine.chunk_size
    chunks = (items[order[i : i + size]] for i in range(0, len(items), size))
    return _collect(map(run, chunks), torch.from_numpy(order), progress)


def _places(engine: Engine, items: Array) -> Array:
    return engine.data.X[items] if items.ndim == 1 else items


def _local_order(engine: Engine, X: Array) -> Array:
    return np.argsort(engine.locality(X), kind="stable")


def _collect(parts: Iterable[Mixture], order: Tensor, progress: bool) -> Mixture:
    done = []
    with progress_bar("Predicting", progress, total=len(order), unit="point") as bar:
        for part in parts:
            done.append(part)
            bar.update(len(part.means))
    back = order.argsort()
    return Mixture.concatenate(done).map(lambda tensor: tensor[back])


def _in_parallel(engine: Engine, shares: list[_Share], n_jobs: int | None) -> Iterator[Mixture]:
    """The engine is pickled once, apart from the shares."""
    # Unlike pickle, this can send a part whose class was written in a script or a notebook.
    pickled = cloudpickle.dumps(engine)
    # The same from call to call, so that a worker keeps its fits.
    key = hashlib.sha256(pickled).hexdigest()
    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        # joblib writes an array over max_nbytes to shared memory, once.
        payload = np.frombuffer(pickled, np.uint8)
    else:
        # A task's result, unlike scattered data, is made again if its worker is lost.
        payload = client.submit(bytes, pickled, key=f"gpytorch-jump-engine-{uuid.uuid4().hex}")
    streams = getattr(get_active_backend()[0], "supports_return_generator", False)
    parallel = joblib.Parallel(
        n_jobs, max_nbytes=len(pickled) - 1, return_as="generator" if streams else "list"
    )
    # In a tuple, which joblib's Dask backend passes on untouched.
    for arrays in parallel(joblib.delayed(_work)(key, (payload,), share) for share in shares):
        yield Mixture(*map(torch.tensor, arrays))


def _work(key: str, payload: tuple[Any], share: _Share) -> list[Array]:
    engine = _received.get(key)
    if engine is None:
        engine = pickle.loads(payload[0])
        _received.clear()
        _received[key] = engine
    with _memory_kept():
        return list(map(to_numpy, vars(_in_chunks(engine, share.items, False)).values()))


@contextmanager
def _memory_kept() -> Iterator[None]:
    """Let glibc keep freed matrices for a while, in a process that was told not to.

    Dask tells its workers so, and fetching each matrix afresh then costs a third of the time.
    """
    limit = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mallopt = (
        getattr(ctypes.CDLL(None), "mallopt", None)
        if limit.isdigit() and os.name == "posix"
        else None
    )
    if mallopt is None:
        yield
        return
    mallopt(_TRIM_THRESHOLD, 2**28)
    mallopt(_MMAP_THRESHOLD, 2**25)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, int(limit))
        mallopt(_MMAP_THRESHOLD, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", 2**17)))
