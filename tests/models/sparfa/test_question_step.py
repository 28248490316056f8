"""The question step against the paper's own: an unscented transform, and FISTA on its sigma points."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import log_ndtr
from scipy.stats import norm

from pipeline.config import Config
from pipeline.models.sparfa import SparfaTrace, kernels, m_step
from pipeline.models.vocabulary import Vocabulary

K, ANSWERS = 3, 400


def unscented_fista(means, covariances, signs, penalty):
    spread = np.linalg.cholesky((K + 0.5) * covariances).transpose(0, 2, 1)
    points = np.concatenate([means[:, None], means[:, None] + spread, means[:, None] - spread], axis=1)
    signed = (np.append(points, -np.ones((ANSWERS, 2 * K + 1, 1)), axis=2) * signs[:, None, None]).reshape(-1, K + 1)
    weight = 1 / (2 * K + 1)
    step = 1 / (weight * np.linalg.norm(signed, 2) ** 2)
    x = ahead = np.zeros(K + 1)
    for count in range(1000):
        z = signed @ ahead
        new = ahead + step * weight * signed.T @ np.exp(norm.logpdf(z) - log_ndtr(z))
        new[:K] = np.maximum(new[:K] - step * penalty, 0)
        x, ahead = new, new + count / (count + 3) * (new - x)
    return x


@pytest.mark.parametrize("penalty", [0.0, 25.0])
def test_same_optimum(penalty):
    rng = np.random.default_rng(1)
    means, root = rng.normal(0.3, 1, (ANSWERS, K)), rng.normal(0, 0.3, (ANSWERS, K, K))
    covariances = root @ root.transpose(0, 2, 1) + 0.05 * np.eye(K)
    signs = np.sign(means @ [1.2, -0.3, 0.5] + 0.6 + rng.normal(size=ANSWERS))

    counts = {"uses": ANSWERS, "graded": ANSWERS, "right": 0, "position_sum": 0}
    item = pd.DataFrame([{"course_id": "c", "kind": "answer", "item_id": "q", "skills": "", **counts}])
    settings = {"sparfa.concepts": K, "sparfa.loading_sparsity": penalty, "sparfa.loading_shrinkage": 1e-9}
    model = SparfaTrace(Config().changed(settings), Vocabulary().for_fitting(item))
    parameters = model.initial(rng)
    for _ in range(12):
        sums = kernels.MomentSums(np.zeros((1, K + 1)), np.zeros((1, K + 1, K + 1)), *[np.zeros(0)] * 5)
        system = kernels.as_system(parameters, np.ones(1))
        for mean, covariance, sign in zip(means, covariances, signs, strict=True):
            kernels.add_question(K, system, 0, sign, mean, covariance, sums, np.empty(K))
        flat_prior = parameters._replace(difficulty_prior=np.array([[0, 1e9]]))
        parameters = parameters._replace(
            **m_step.questions(model.settings, model.vocabulary, sums._asdict(), flat_prior)
        )

    paper = unscented_fista(means, covariances, signs, penalty)
    np.testing.assert_allclose([*parameters.loadings[0], *parameters.difficulty], paper, atol=3e-3)
    assert parameters.loadings[0, 1] == 0
    assert parameters.difficulty[0] < 0
