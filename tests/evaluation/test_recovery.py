import json

import numpy as np
import pytest

from pipeline.cli import main
from pipeline.config import Config
from pipeline.evaluation.recovery import TRIALS, normalized_error, recover
from pipeline.evaluation.simulation import designs


@pytest.mark.parametrize("model", TRIALS)
def test_each_fit_moves_toward_the_truth(model, tmp_path, capsys):
    size = ["--learners", "120", "--days", "20", "--set", "fit.max_iterations=20"]
    assert main(["recover", "--model", model, *size, "--json", "--out", str(tmp_path / "page.html")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert 0 < found["kl"][-1] < found["kl"][0]
    assert found["log_likelihood"][-1] > max(found["log_likelihood"][0], found["true_log_likelihood"] - 0.002)
    assert found["parameters"]["state"]["r"] > 0.6
    assert (tmp_path / "page.html").read_text().count('class="chart"') >= len(found["parameters"]) + 3


def test_aligning_undoes_the_order_of_discovered_concepts():
    rng = np.random.default_rng(0)
    config = Config(model="sparfa-m").changed({"sparfa.concepts": 3})
    found = recover(designs.assignments(600, rng, concepts=3, questions=60, resources=0), config, rng, untagged=True)
    loadings = found.comparisons["loading w"].scores
    assert loadings["r"] > 0.9 and loadings["aligned_mse"] < loadings["mse"] / 4


def test_the_normalized_error_is_a_mean_over_vectors():
    found = normalized_error(np.array([3.0, 4, 1, 0]), np.array([3.0, 9, 1, 0.5]), np.array([0, 0, 1, 1]))
    assert found == pytest.approx((25 / 25 + 0.25 / 1) / 2)
