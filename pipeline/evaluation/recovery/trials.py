"""For each family of models: data drawn from known parameters, and how a fit is compared with them."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from pipeline.config import Config
from pipeline.core.events import TRACK
from pipeline.errors import InputError
from pipeline.evaluation.simulation import simulate
from pipeline.kalman.jit import Array
from pipeline.models.blocks import Block, pack
from pipeline.models.fitting import em
from pipeline.models.frames import as_events
from pipeline.models.linear.estimator import LinearEstimator, Sequences
from pipeline.models.linear.series import starting_system
from pipeline.models.linear.system import LinearSystem, run
from pipeline.models.protocol import Estimator, Freedom, Model, Quantity, Trace
from pipeline.models.response_time import DRIFT, NOISE, SPREAD, Followed, ResponseTime
from pipeline.models.vocabulary import Vocabulary, count_items


class Trial(ABC):
    estimator: Estimator[Any]
    block: Any
    truth: Any
    state_freedom: Freedom = "none"

    @abstractmethod
    def __init__(self, design: pd.DataFrame, config: Config, rng: np.random.Generator, untagged: bool) -> None: ...

    @abstractmethod
    def quantities(self, parameters: Any) -> dict[str, Quantity]: ...

    @abstractmethod
    def kl(self, parameters: Any) -> float:
        """The mean divergence from the truth's prediction of each observation to that of these parameters."""

    @abstractmethod
    def states(self, parameters: Any) -> pd.DataFrame:
        """Rows of track, step, concept, true, and the smoothed mean and sd."""

    def reordered(self, parameters: Any) -> Any:
        return parameters

    def true_quantities(self) -> dict[str, Quantity]:
        return self.quantities(self.truth)

    def true_log_likelihood(self) -> float:
        return self.estimator.mean_log_likelihood(self.estimator.e_step(self.block, self.truth))


class KnowledgeTrial(Trial):
    estimator: Model[Any]
    state_freedom = "scale and shift"

    def __init__(self, design: pd.DataFrame, config: Config, rng: np.random.Generator, untagged: bool) -> None:
        self.simulation = simulate(design, config, rng)
        self.true_model, self.truth = self.simulation.truth.model, self.simulation.truth.parameters
        events = self.simulation.events.assign(skills=None) if untagged else self.simulation.events
        self.estimator, _ = em.prepare(config, count_items(events), None)
        self.block = pack(events, self.estimator.vocabulary)
        if len(self.estimator.concepts(self.estimator.initial(rng))) != len(self.true_model.concepts(self.truth)):
            raise InputError(f"{self.estimator.name} would not find the simulated concepts. Leave out --untagged.")
        self.true_chances = self._chances(self.true_model, self.truth)

    def quantities(self, parameters: Any) -> dict[str, Quantity]:
        return self.estimator.quantities(parameters)

    def true_quantities(self) -> dict[str, Quantity]:
        return self.true_model.quantities(self.truth)

    def true_log_likelihood(self) -> float:
        return self.estimator.mean_log_likelihood(self.true_model.e_step(self.block, self.truth))

    def reordered(self, parameters: Any) -> Any:
        return self.estimator.reordered(parameters, self.truth)

    def kl(self, parameters: Any) -> float:
        true, found = self.true_chances, self._chances(self.estimator, parameters)
        return float(np.mean(rel_entr(true, found) + rel_entr(1 - true, 1 - found)))

    def states(self, parameters: Any) -> pd.DataFrame:
        sample = self.simulation.sample
        smoothed = self._trace(self.estimator, parameters, len(self.block.kind)).smoothed
        true = pd.DataFrame({"event": sample.event, "concept": sample.concept, "true": sample.knowledge})
        rows = true.merge(pd.DataFrame(smoothed._asdict()), on=["event", "concept"])
        names = np.array(self.true_model.concepts(self.truth))
        return rows.assign(**_places(self.block.offsets, rows.event.to_numpy()), concept=names[rows.concept])

    def _chances(self, model: Model[Any], parameters: Any) -> Array:
        return np.asarray(self._trace(model, parameters, 0).p_correct[self.block.sign != 0])

    def _trace(self, model: Model[Any], parameters: Any, marks: int) -> Trace:
        return model.trace(self.block, parameters, [None] * len(self.block.course), np.arange(marks))


class TimingTrial(Trial):
    estimator: ResponseTime
    block: Block
    state_freedom = "scale and shift"

    def __init__(self, design: pd.DataFrame, config: Config, rng: np.random.Generator, untagged: bool) -> None:
        events = as_events(design.assign(correct=np.nan), config)
        self.estimator = ResponseTime(config, Vocabulary().for_fitting(count_items(events)))
        block = pack(events, self.estimator.vocabulary)
        self.truth, duration, self.slowness = self.estimator.simulate(block, rng)
        self.block = block._replace(duration=duration)

    def quantities(self, parameters: Any) -> dict[str, Quantity]:
        variances = {"spread": SPREAD, "drift": DRIFT, "noise": NOISE}
        return {"offset": Quantity(parameters.offset, "scale and shift")} | {
            f"{name} variance": Quantity(parameters.variances[:, place]) for name, place in variances.items()
        }

    def kl(self, parameters: Any) -> float:
        def predicted(parameters: Any) -> tuple[Array, Array]:
            found = self._follow(parameters)
            variance = found.walked.predicted_variance + parameters.variances[found.course, NOISE]
            return (found.usual + found.walked.predicted_mean)[:, None], variance[:, None, None]

        return _gaussian_kl(*predicted(self.truth), *predicted(parameters))

    def states(self, parameters: Any) -> pd.DataFrame:
        found = self._follow(parameters)
        mean, variance, walked = found.walked.predicted_mean, found.walked.predicted_variance, found.walked
        smoothed = {"mean": mean + variance * walked.r, "sd": np.sqrt(variance - variance**2 * walked.N)}
        true = {"concept": "slowness", "true": self.slowness[found.event]}
        return pd.DataFrame(_places(self.block.offsets, found.event) | true | smoothed)

    def _follow(self, parameters: Any) -> Followed:
        return self.estimator.follow(self.block, parameters, self.estimator.prior(self.block, parameters))


class LinearTrial(Trial):
    """Two columns that drift together, with a step for each of a learner's events. H is known, to set the scale."""

    def __init__(self, design: pd.DataFrame, config: Config, rng: np.random.Generator, untagged: bool) -> None:
        def covariance(size: float) -> Array:
            return size * (np.diag(rng.uniform(0.5, 1, 2)) + rng.uniform(0, 0.3))

        D = np.diag(rng.uniform(0.7, 0.9, 2)) + np.array([[0, 0.2], [-0.1, 0]])
        self.truth = LinearSystem(D, covariance(0.2), np.eye(2), covariance(0.6), rng.normal(size=2), covariance(1))
        lengths = design.groupby(TRACK[0]).size().to_numpy()
        states, values = zip(*(self.truth.sample(length, rng) for length in lengths), strict=True)
        self.block, self.true_states = Sequences(np.append(0, lengths.cumsum()), np.vstack(values)), np.vstack(states)
        self.estimator = LinearEstimator(config, starting_system(2, 2), set(config.linear.learn) - {"H"})

    def quantities(self, parameters: Any) -> dict[str, Quantity]:
        return {name: Quantity(value) for name, value in parameters._asdict().items() if name != "H"}

    def kl(self, parameters: Any) -> float:
        (true, P), (found, V) = (run(system, *self.block).predicted for system in (self.truth, parameters))
        return _gaussian_kl(true, P + self.truth.R, found, V + parameters.R)

    def states(self, parameters: Any) -> pd.DataFrame:
        mean, covariance = run(parameters, *self.block).smoothed
        rows = pd.DataFrame(_places(self.block.offsets, np.arange(len(mean))))
        return pd.concat(
            rows.assign(concept=f"state {n + 1}", true=true, mean=mean[:, n], sd=np.sqrt(covariance[:, n, n]))
            for n, true in enumerate(self.true_states.T)
        )


def _places(offsets: Array, events: Array) -> dict[str, Any]:
    track = np.searchsorted(offsets, events, side="right") - 1
    return {"track": track, "step": events - offsets[track] + 1}


def _gaussian_kl(true_mean: Array, true_covariance: Array, mean: Array, covariance: Array) -> float:
    gap = (mean - true_mean)[:, :, None]
    ratio = np.linalg.solve(covariance, true_covariance + gap * gap.transpose(0, 2, 1))
    volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(true_covariance)[1]
    return float(0.5 * np.mean(np.trace(ratio, axis1=1, axis2=2) - mean.shape[1] + volume))
