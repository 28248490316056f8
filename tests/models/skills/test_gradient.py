"""The backward pass against finite differences of the forward one, and the chains against a dense solve."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from pipeline.config import Config
from pipeline.models.blocks import ANSWER, pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.skills import dynamics as d
from pipeline.models.skills import filter as f
from pipeline.models.skills import pattern_weights
from pipeline.models.skills import sites as s
from pipeline.models.vocabulary import count_items


def prepared(log):
    events = as_events(log, Config())
    model, _ = em.prepare(Config(model="skills"), count_items(events), None)
    return model, pack(events, model.vocabulary), model.initial(np.random.default_rng(0))


def test_every_gradient_matches_finite_differences(course_log):
    rng = np.random.default_rng(0)
    log = course_log[course_log.learner_id < "learner06"].copy()
    log["item_id"] = log.item_id.str[-1]  # few items, so that there are repeats and retries
    log["skills"] = log.item_id.map({"1": "a|b", "2": "b", "3": "a", "o": "a|b", "4": "c"})
    log.loc[log.index[::7], "correct"] = None
    model, block, start = prepared(log)
    block = block._replace(score=(0.5 + 0.5 * block.sign * rng.random(len(block.sign))).astype(np.float32))
    table = start.dynamics + 0.3 * d.PRIOR_SD * rng.normal(size=d.SHAPE)
    table[d.SATIETY], table[d.ABILITY, d.SHIFT] = 0.1, -0.2  # so that gains fade, and forgetting meets its floor
    start = start._replace(
        dynamics=table,
        usual_score=np.broadcast_to([0.2, 0.7], start.usual_score.shape),
        log_discrimination=rng.normal(0, 0.2, start.difficulty.shape),
        usual_log_time=np.full(start.difficulty.shape, 3.5),
        question_covariance=np.broadcast_to([[0.1, 0.02], [0.02, 0.05]], start.question_covariance.shape),
    )

    def objective(parameters):
        """The filter's own log-likelihood less the Laplace term, from the forward pass alone."""
        system = model.as_system(parameters, np.ones(len(start.difficulty)))
        tape, total = f.blank_tape(block, system), 0.0
        for first, stop in zip(block.offsets[:-1], block.offsets[1:], strict=True):
            sites = np.zeros((f.site_count(system), s.WIDTH))
            for t in range(stop - first):
                f.predict(block, system, sites, first + t, tape, t)
                f.absorb(block, system, sites, first + t, tape, t)
            t = np.flatnonzero(block.kind[first:stop] == ANSWER)
            answers = tape.answers[t].T
            total += np.log(answers[f.CHANCE][block.sign[first + t] != 0]).sum()
            share = 1 + answers[f.BOOST] * (system.table[tape.situation[t], d.DIFFICULTY_SLOPE] - 1)
            x = np.array([-share, answers[f.SLOPE] * answers[f.SUM_MEAN]])
            total -= answers[f.SHRINK] @ (x * (start.question_covariance[0] @ x)).sum(axis=0) / 2
        return total

    def numerical(name, places):
        for place in places:
            nudge = np.zeros_like(getattr(start, name))
            nudge.flat[place] = 1e-6
            up, down = (objective(start._replace(**{name: getattr(start, name) + way * nudge})) for way in (1, -1))
            yield (up - down) / 2e-6

    sums = model.e_step(block, start)
    is_own = np.ravel_multi_index(d.COMMON_SHIFT, d.SHAPE) != d.FREE
    skill_gradient, effect_gradient = np.split(sums["gains"][:, 0], [len(start.skill_gain)])
    for name, gradient, places in [
        ("dynamics", sums["table_gradient"][is_own], d.FREE[is_own]),
        ("difficulty", sums["question_gradient"][:, 0], None),
        ("log_discrimination", sums["question_gradient"][:, 1], None),
        ("skill_gain", skill_gradient, None),
        ("effect", effect_gradient, None),
    ]:
        assert gradient.all()
        expected = list(numerical(name, range(len(gradient)) if places is None else places))
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_the_patterns_gradients_match_finite_differences(course_log):
    rng = np.random.default_rng(0)
    model, block, start = prepared(
        course_log.assign(
            item_id=course_log.item_id.str[-1], skills=course_log.item_id.str[-1].str.isdigit().astype(str)
        )
    )
    start = start._replace(usual_log_time=np.full(start.difficulty.shape, 3.5))
    sizes = [getattr(start, name).size for name in pattern_weights.TABLES]
    gradients = np.split(model.e_step(block, start)["patterns"][:, 0], np.cumsum(sizes)[:-1])
    for name, gradient in zip(pattern_weights.TABLES, gradients, strict=True):
        direction = rng.normal(size=getattr(start, name).shape)
        up, down = (model.e_step(block, start._replace(**{name: way * direction})) for way in (1e-6, -1e-6))
        assert gradient.any()
        assert gradient @ direction.ravel() == pytest.approx(
            (up["log_likelihood"] - down["log_likelihood"]) / 2e-6, 1e-5
        )


def test_with_one_chain_the_filter_and_smoother_agree_with_a_dense_solve():
    right = np.array([1, 0, 0, 1, 1, 1, 0, 1])
    model, block, start = prepared(pd.DataFrame({"learner_id": "a", "item_id": list("abcdefgh"), "correct": right}))
    table = np.where(d.IS_LOG, -200, d.CENTRE)
    table[d.ABILITY, [d.VARIANCE, d.NOISE]] = np.log([0.8, 0.1])
    parameters = start._replace(dynamics=table, question_covariance=0 * start.question_covariance)
    trace = model.trace(block, parameters, [None], np.arange(8))

    steps = np.arange(9)
    mean, covariance = np.zeros(9), 0.8 + 0.1 * np.minimum.outer(steps, steps)
    for t, (sign, difficulty) in enumerate(zip(2 * right - 1, start.difficulty, strict=True)):
        variance = covariance[t, t]
        assert trace.p_correct[t] == pytest.approx(norm.cdf((mean[t] - difficulty) / np.sqrt(1 + variance)))
        x = mean[t] + np.sqrt(variance) * np.linspace(-10, 10, 2001)
        weight = norm.pdf(x, mean[t], np.sqrt(variance)) * norm.cdf(sign * (x - difficulty))
        new_mean, link = np.average(x, weights=weight), covariance[t] / variance
        covariance = covariance + np.outer(link, link) * (np.average((x - new_mean) ** 2, weights=weight) - variance)
        mean = mean + link * (new_mean - mean[t])
    order = np.argsort(trace.smoothed.event)
    np.testing.assert_allclose(trace.smoothed.mean[order], mean[1:], atol=1e-8)
    np.testing.assert_allclose(trace.smoothed.sd[order] ** 2, np.diag(covariance)[1:], atol=1e-8)


def test_an_answers_own_response_time_does_not_reach_its_prediction(course_log):
    log = course_log[course_log.learner_id == "learner01"].head(6)
    slower = log.assign(timestamp=log.timestamp + pd.to_timedelta([0] * 5 + [100], unit="s"))
    model, block, start = prepared(log)
    quick, slow = (model.trace(one, start, [None], np.arange(0)).p_correct for one in (block, prepared(slower)[1]))
    assert quick[-1] == slow[-1]
