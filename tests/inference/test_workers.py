"""Chunks, caches, progress, interrupts and workers."""

import multiprocessing
import os
import pickle

import joblib
import pytest
from distributed import Client, LocalCluster, WorkerPlugin
from torch.testing import assert_close

from gpytorch_jump import JumpGP
from gpytorch_jump.inference import bayes, workers
from gpytorch_jump.neighborhoods import boxes
from gpytorch_jump.partition import dense
from tests.examples import (
    MODELS,
    clear_of_step,
    step,
    step_data,
    uniform,
)

pytestmark = pytest.mark.slow


def assert_same(first, second):
    assert_close(first.mean, second.mean, rtol=1e-9, atol=1e-9)
    assert_close(first.variance, second.variance)
    assert_close(first.split_probability, second.split_probability)


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(bayes.BayesEngine, "chunk_size", 8)


def test_much_data_needs_only_the_neighborhoods_asked_about():
    # An n x n matrix would take 320 GB.
    model, points = JumpGP(*step_data(200_000), progress=False).fit(), clear_of_step(10, 0.01)
    assert_close(model.predict(points).median, step(points), atol=0.03, rtol=0)


def test_each_box_is_fitted_once_by_workers_or_with_a_tiny_cache(monkeypatch):
    monkeypatch.setattr(boxes, "MOST_GATHERED", 1)
    model, X = JumpGP(*step_data(800)).fit(), uniform(400, 2)
    with joblib.parallel_config("threading"):
        threaded, expected = model.predict(X, n_jobs=2), model.predict(X)
    assert_same(threaded, expected)
    # With gradients, all the points take another route, in one chunk.
    assert_same(model.predict(X.clone().requires_grad_()), expected)
    search, fitted = bayes.BayesEngine._search, []

    def noted(engine, rows, *rest):
        fitted.append(rows.tobytes())
        return search(engine, rows, *rest)

    def apart(_, tasks):
        return [task(pickle.loads(pickle.dumps(model._fitted().fits[0].engine))) for task in tasks]

    monkeypatch.setattr(bayes.BayesEngine, "_search", noted)
    monkeypatch.setattr(workers._Pool, "run", apart)
    monkeypatch.setattr(bayes.BayesEngine, "chunk_size", 64)
    monkeypatch.setattr(bayes, "CACHE_BYTES", 1)
    for n_jobs in (2, 1):
        fitted.clear()
        prediction = pickle.loads(pickle.dumps(model)).predict(X, n_jobs=n_jobs)
        assert_close(prediction.component_means, expected.component_means)
        assert len(set(fitted)) == len(fitted) >= 4


def test_chunks_and_a_tiny_cache_change_nothing(overlapping_model, monkeypatch):
    X = uniform(12, 3, 2)
    expected = (
        overlapping_model.predict(X),
        overlapping_model.posterior(X).distribution.covariance_matrix,
    )
    monkeypatch.setattr(bayes.BayesEngine, "chunk_size", 16)
    monkeypatch.setattr(bayes, "CACHE_BYTES", 1)
    model = JumpGP(*step_data(150), num_neighbors=48).fit()
    assert_same(model.predict(X), expected[0])
    assert_close(model.posterior(X).distribution.covariance_matrix, expected[1])
    assert len(model._fitted().fits[0].engine._fits) == 1


def test_progress_shows_only_on_long_work_that_asks_for_it(capsys, monkeypatch, small_chunks):
    def output(progress):
        model = JumpGP(*step_data(20), progress=progress).fit()
        model.predict(uniform(30, 2))
        shown = capsys.readouterr().err
        model.posterior(uniform(30, 1, 2)), model.posterior(uniform(300, 2))
        assert not capsys.readouterr().err
        return shown

    monkeypatch.setattr(workers, "QUIET_SECONDS", 1000)
    assert not output(True)
    monkeypatch.setattr(workers, "QUIET_SECONDS", 0)
    assert "Fitting" in output(True) and "Predicting" in output(True)
    assert not output(False)


def test_an_interrupt_leaves_the_model_usable(overlapping_model, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    model, X, grow = JumpGP(*step_data(150), num_neighbors=48).fit(), uniform(30, 2), dense.grow
    for work in (model.fit, lambda: model.predict(X)):
        calls = iter([grow, grow, interrupt])
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(dense, "grow", lambda *args, calls=calls: next(calls)(*args))
            work()
    assert_same(model.predict(X), overlapping_model.predict(X))


@pytest.mark.parametrize("name", ["overlapping", "mle"])
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblib_workers_give_the_serial_result(name, backend):
    model, X = MODELS[name](*step_data(60)).fit(), uniform(2, 20, 2)
    with joblib.parallel_config(backend):
        assert_same(model.predict(X, n_jobs=2), model.predict(X))
        assert_same(model.leave_one_out(n_jobs=2), model.leave_one_out())


def test_a_worker_keeps_its_fits_until_the_model_changes():
    (train_X, train_Y), X = step_data(60), uniform(20, 2)
    model = JumpGP(train_X, train_Y).fit()
    with joblib.parallel_config("threading", n_jobs=2):
        model.predict(X)
        (first,) = workers._received.values()
        model.predict(X / 2)
        assert list(workers._received.values()) == [first]
        model.set_train_data(train_X, -train_Y[:, 0], strict=False)
        assert_same(model.fit().predict(X), model.predict(X, n_jobs=1))


def test_another_model_does_not_start_the_workers_again():
    def children_after(n):
        JumpGP(*step_data(n)).fit().predict(uniform(4, 2), n_jobs=2)
        return {child.pid for child in multiprocessing.active_children()}

    first = children_after(20)
    assert len(first) >= 2 and children_after(30) == first


def test_n_jobs_refuses_to_drop_gradients(step_model):
    with pytest.raises(ValueError, match="gradients"):
        step_model.predict(uniform(3, 2).requires_grad_(), n_jobs=2)


class DieMidway(WorkerPlugin):
    """Ends the first worker to finish a kind of task, before it hands the result in."""

    def __init__(self, marker, kind):
        self.marker, self.kind = marker, kind

    def transition(self, key, start, finish, **_):
        if start == "executing" and self.kind in key and not self.marker.exists():
            self.marker.touch()
            os._exit(1)


def test_dask_sends_the_data_once_and_survives_a_lost_worker(small_chunks, tmp_path):
    model, X = JumpGP(*step_data(3000), num_neighbors=32).fit(), 0.2 * uniform(80, 2)
    expected = model.predict(X)
    cluster = LocalCluster(2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, joblib.parallel_config("dask", n_jobs=2):
        # Dask's memory manager would drop a copy at a time of its own choosing.
        client.amm.stop()
        assert_same(model.predict(X), expected)
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log)).values()
        received = [[key for entry in log for key in entry["keys"]] for log in logs]
        assert sorted(map(len, received)) == [0, 1] and "gpytorch-jump-engine" in max(received)[0]

        # With its points, and then with its copy of the engine.
        for kind in ("_work", "len"):
            client.wait_for_workers(2)
            client.register_plugin(DieMidway(tmp_path / kind, kind))
            assert_same(model.predict(X, n_jobs=2), expected)
            assert (tmp_path / kind).exists()
