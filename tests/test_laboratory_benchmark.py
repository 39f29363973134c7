"""The laboratory benchmark, on a made-up table in Olympus's layout."""

import json
import re
import sys

import numpy as np
import pytest
import torch

from benchmarks import laboratory, olympus, regimes

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    (home := tmp_path / "dataset_toy").mkdir()
    description = {"parameters": [{}, {}], "default_goal": "minimize"}
    (home / "config.json").write_text(json.dumps(description))
    rows = [f"{'ab'[i % 2]},{i},{(i - 30) ** 2 + 99 * (i % 2)}" for i in [0, *range(70)]]
    (home / "data.csv").write_text("\n".join(rows))
    return tmp_path


def test_a_table_is_scaled_and_turned_to_maximise(folder):
    table = olympus.read(folder, "toy")
    assert table.X.shape == (70, 3) and table.y.argmax() == 30
    assert table.X[30].tolist() == pytest.approx([30 / 69, 1, 0])
    assert table.coded[31].tolist() == pytest.approx([1, 31 / 69]) and table.levels == {0: [0, 1]}


def test_a_search_that_knows_the_answers_finds_them_all_with_no_regret(folder):
    table = olympus.read(folder, "toy")
    assert laboratory.search(lambda _, untried: untried.y, table, 9, 0).tolist() == [1, 0]
    found, regret = laboratory.search(lambda _, untried: -untried.y, table, 9, 1)
    assert found < 1 and regret > 0


def test_the_scores_of_a_true_forecast_are_the_closed_forms():
    def standard(known, X):
        return torch.distributions.Normal(torch.zeros(len(X)), 1.0)

    X = np.zeros((999, 1))
    table = olympus.Experiments(X, np.random.default_rng(0).normal(size=999), X, {})
    scores = np.mean([laboratory.score(standard, table, 40, seed) for seed in range(10)], 0)
    assert scores == pytest.approx([np.pi**-0.5, 0.95, 0], abs=0.025)


@pytest.mark.parametrize("task", [[], ["--campaigns"]])
def test_the_quick_setting_prints_its_table(folder, task, monkeypatch, capsys):
    options = ["--quick", "--sets", "toy", "--output", str(folder), *task]
    monkeypatch.setattr(sys, "argv", ["laboratory", str(folder), *options])
    laboratory.main()
    assert re.search(r"\| toy( \| \d[^|]+){3,4} \|", capsys.readouterr().out)


def test_the_regimes_benchmark_scores_a_file_of_timings(tmp_path, monkeypatch, capsys):
    X = np.random.default_rng(0).random((300, 2))
    np.savetxt(path := tmp_path / "times.csv", np.c_[X, X[:, 0] + 5 * (X[:, 1] > 0.5)], "%f", ",")
    options = ["--quick", "--timings", str(path), "--models", "JumpGP", "forest"]
    monkeypatch.setattr(sys, "argv", ["regimes", *options, "--output", str(tmp_path)])
    regimes.main()
    ours, forest = map(float, re.findall(r"\| (\S+) ±", capsys.readouterr().out))
    assert 0 < ours < 0.05 and 0 < forest < 0.1
