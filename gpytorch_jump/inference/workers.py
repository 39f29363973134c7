"""Runs an engine over many points a chunk at a time, here or through joblib."""

import hashlib
import pickle
import uuid
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import cloudpickle
import joblib
import numpy as np
import torch
from joblib.parallel import get_active_backend
from torch import Tensor
from tqdm import tqdm

from ..budgets import BLOCK_POINTS
from ..data.points import Array, to_numpy
from ..data.rows import Rows
from ..gp.numpy_autograd import is_differentiated
from ..neighborhoods.boxes import Path
from ..posteriors.mixture import Mixture
from .bayes import BayesEngine
from .engine import Engine
from .mixing import MixtureBuilder, Terms

# Work shorter than this shows no progress bar.
QUIET_SECONDS = 3.0

# A function of the engine. It holds its own arrays, as joblib would scatter a bare one to a single
# Dask worker, and lose it with that worker.
Task = Callable[[Any], Any]

# In a worker process, the engine of the latest call, with its index and its fitted local models.
_received: dict[str, Engine] = {}


def progress_bar(description: str, progress: bool, items: Any = None, **options: Any) -> tqdm:
    return tqdm(
        items, description, delay=QUIET_SECONDS, disable=not progress, leave=False, **options
    )


def joint_mixture(
    engine: Engine, X: Tensor, observed: Rows | None, progress: bool = False
) -> Mixture:
    """The mixture at ``b x q x d`` points, differentiably."""
    if X.numel() == 0:
        return Mixture.empty(X)
    if observed is None and (count := shared_prefix(X)):
        return _with_shared_prefix(engine, X, count)
    size = max(engine.chunk_size * min(X.shape[1], 8) // X.shape[1], 1)
    if len(X) <= size:
        return engine.mixture(X, observed)
    order = torch.as_tensor(_local_order(engine, to_numpy(X[:, -1])), device=X.device)

    def run(rows: Tensor) -> Mixture:
        return engine.mixture(X[rows], observed and observed[rows])

    return _collect(map(run, order.split(size)), order, progress)


def shared_prefix(X: Tensor) -> int:
    """How many first points all the batches have in common, as a baseline is; 0 if too few."""
    if X.dim() != 3 or len(X) < 8 or not 2 < X.shape[1] <= BLOCK_POINTS or is_differentiated(X):
        return 0
    count = int((X[:, :-1] == X[:1, :-1]).all(2).all(0).cumprod(0).sum())
    return count if 3 * count >= 2 * X.shape[1] else 0


def _with_shared_prefix(engine: Engine, X: Tensor, count: int) -> Mixture:
    """Many batches are worked out as one, in which the points that they share stand once."""
    parts, own = [], X.shape[1] - count
    for block in X.split(max(BLOCK_POINTS // 2 // own, 1)):
        whole = engine.mixture(torch.cat([block[0, :count], block[:, count:].flatten(0, 1)])[None])
        places = torch.arange(X.shape[1], device=X.device).repeat(len(block), 1)
        places[:, count:] += own * torch.arange(len(block), device=X.device)[:, None]
        *marginals, value, side = (tensor[0] for tensor in vars(whole).values())
        pairs = (matrix[places[..., None], places[:, None]] for matrix in (value, side))
        parts.append(Mixture(*(tensor[places] for tensor in marginals), *pairs))
    return Mixture.concatenate(parts)


def marginal_mixtures(engine: Engine, items: Array, n_jobs: int | None, progress: bool) -> Mixture:
    """The mixture at test points (``m x d``) or left-out rows (``m``), on any number of workers."""
    if (workers := joblib.effective_n_jobs(n_jobs)) == 1:
        return _in_chunks(engine, items, progress)
    # The engine is sent first, so that it travels while the work is divided.
    pool = _Pool(engine, n_jobs)
    branches = engine.branches(items) if isinstance(engine, BayesEngine) and items.ndim > 1 else []
    if len(branches) >= 2 * workers:
        return _by_branches(pool, items, branches, progress)
    # Neighbouring points share fits, so each worker takes one region.
    order = _local_order(engine, _places(engine, items))
    shares = (items[rows] for rows in np.array_split(order, workers) if len(rows))
    results = pool.run([partial(_mixture_arrays, share) for share in shares])
    parts = (Mixture(*map(torch.tensor, arrays)) for arrays in results)
    return _collect(parts, torch.from_numpy(order), progress)


def _mixture_arrays(items: Array, engine: Engine) -> list[Array]:
    return list(map(to_numpy, vars(_in_chunks(engine, items, False)).values()))


def _by_branches(
    pool: "_Pool", X: Array, branches: list[tuple[Path, Array]], progress: bool
) -> Mixture:
    """Workers take boxes, not points, so that none is fitted twice. Their terms are joined here."""
    tasks = [partial(_terms, X[rows], path, rows) for path, rows in branches]
    builder = MixtureBuilder(torch.zeros(len(X), 1, dtype=torch.float64))
    results = pool.run(tasks)
    for terms in progress_bar("Predicting", progress, results, total=len(tasks), unit="box"):
        builder.include(terms)
    return builder.mixture()


def _terms(X: Array, branch: Path, rows: Array, engine: BayesEngine) -> Terms:
    return engine.marginals(X, branch).terms(rows)


def _in_chunks(engine: Engine, items: Array, progress: bool) -> Mixture:
    if isinstance(engine, BayesEngine) and engine.has_boxes:
        # Boxes overlap, so that even a compact chunk of points would need many of them.
        with progress_bar("Predicting", progress, total=len(items), unit="point") as bar:
            return engine.marginals(items, advance=bar.update).mixture()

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
    return Mixture.concatenate(done, order)


class _Pool:
    """joblib's workers. The engine is pickled once, apart from the tasks."""

    def __init__(self, engine: Engine, n_jobs: int | None) -> None:
        # Unlike pickle, this can send a part whose class was written in a script or a notebook.
        pickled = cloudpickle.dumps(engine)
        # The same from call to call, so that a worker keeps its fits.
        self._key, self._n_jobs = hashlib.sha256(pickled).hexdigest(), n_jobs
        self._client = getattr(get_active_backend()[0], "client", None)
        if self._client is None:
            # joblib writes a large array to shared memory, once.
            self._payload = np.frombuffer(pickled, np.uint8)
            return
        # A task's result, unlike scattered data, is made again if its worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            name = f"gpytorch-jump-engine-{uuid.uuid4().hex}"
            self._payload = self._client.submit(bytes, pickled, key=name)

    def run(self, tasks: Sequence[Task]) -> Iterable[Any]:
        if (client := self._client) is not None:
            # Dask queues tasks where their data is, and a worker without it would start late.
            fetch = partial(client.submit, len, self._payload, allow_other_workers=True, pure=False)
            client.gather([fetch(workers=each) for each in list(client.nthreads())[: len(tasks)]])
        streams = getattr(get_active_backend()[0], "supports_return_generator", False)
        return_as = "generator" if streams else "list"
        # In a tuple, which joblib's Dask backend passes on untouched.
        calls = (joblib.delayed(_work)(self._key, (self._payload,), task) for task in tasks)
        yield from joblib.Parallel(self._n_jobs, batch_size=1, return_as=return_as)(calls)


def _work(key: str, payload: tuple[Any], task: Task) -> Any:
    engine = _received.get(key)
    if engine is None:
        # Once Dask is down to one worker, joblib runs the tasks in the caller, with the future.
        engine = pickle.loads(payload[0].result() if hasattr(payload[0], "result") else payload[0])
        _received.clear()
        _received[key] = engine
    return task(engine)
