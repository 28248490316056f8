"""Parameter recovery: simulate from known parameters, fit, and compare."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.evaluation.recovery.trials import KnowledgeTrial, LinearTrial, TimingTrial, Trial
from pipeline.kalman.jit import Array
from pipeline.models import DEFAULT_MODEL, MODELS
from pipeline.models.fitting import em
from pipeline.models.protocol import Quantity

# States are aligned by their start. Later, a few can run so far that they would decide the scale.
EARLY_STEPS = 20
# A state counts as a vector if more than this share of its rows repeat a track and step.
VECTOR_SHARE = 0.6
TRIALS: dict[str, type[Trial]] = {
    **dict.fromkeys(MODELS, KnowledgeTrial),
    "response-time": TimingTrial,
    "linear": LinearTrial,
}


@dataclass(frozen=True)
class Comparison:
    true: Array
    raw: Array
    aligned: Array  # in the truth's concept order, and on its scale where the model leaves that free
    normalized_error: float

    @property
    def scores(self) -> dict[str, Any]:
        varies = self.true.std() > 0 and self.aligned.std() > 0
        return {
            "values": len(self.true),
            "mse": float(np.mean((self.raw - self.true) ** 2)),
            "aligned_mse": float(np.mean((self.aligned - self.true) ** 2)),
            "r": float(np.corrcoef(self.true, self.aligned)[0, 1]) if varies else None,
            "normalized_error": self.normalized_error,
        }


@dataclass(frozen=True)
class Recovery:
    model: str
    learners: int
    comparisons: dict[str, Comparison]  # the parameters, and then the learners' states
    log_likelihood: list[float]  # of an observation, at each iteration
    true_log_likelihood: float
    kl: list[float]  # from the truth's prediction of an observation to the fit's, at each iteration
    converged: bool
    path: pd.DataFrame  # one learner's states, aligned: step, concept, true, mean and sd

    def summary(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name not in ("comparisons", "path")}
        return plain | {"parameters": {name: found.scores for name, found in self.comparisons.items()}}


def recover(design: pd.DataFrame, config: Config, rng: np.random.Generator, *, untagged: bool = False) -> Recovery:
    """Simulate the design with the configured model, and fit that model, without the tags if `untagged`."""
    name = config.model or DEFAULT_MODEL
    if name not in TRIALS:
        raise InputError(f"There is no model '{name}'. Choose from {', '.join(TRIALS)}.")
    trial = TRIALS[name](design, config, rng, untagged)
    total, kl = em.in_process([trial.block]), []
    progress = em.iterate(trial.estimator, total, f"Fitting {name}", watch=lambda tried: kl.append(trial.kl(tried)))
    raw, ordered = progress.parameters, trial.reordered(progress.parameters)

    comparisons = {}
    found = [trial.quantities(parameters) for parameters in (raw, ordered)]
    for label, true in trial.true_quantities().items():
        if true.values.any():
            estimate, aligned = found[0][label].values.ravel(), _aligned(found[1][label], true)[0].ravel()
            error = normalized_error(true.values.ravel(), estimate, np.zeros(len(estimate)))
            comparisons[label] = Comparison(true.values.ravel(), estimate, aligned, error)

    states, path = trial.states(raw), trial.states(ordered)
    true = Quantity(states.true.to_numpy(), trial.state_freedom)
    mean, stretch = _aligned(true._replace(values=path["mean"].to_numpy()), true, states.step.to_numpy() <= EARLY_STEPS)
    # One number can lie too near zero to divide by, so a scalar state counts a learner's whole path as its vector.
    is_vector = states.duplicated(["track", "step"]).mean() > VECTOR_SHARE
    vectors = states.groupby(["track", "step"] if is_vector else "track").ngroup().to_numpy()
    error = normalized_error(true.values, states["mean"].to_numpy(), vectors)
    comparisons["state"] = Comparison(true.values, states["mean"].to_numpy(), mean, error)
    lengths = path.track.value_counts(sort=False).sort_values(kind="stable")
    return Recovery(
        name,
        len(lengths),
        comparisons,
        progress.history,
        trial.true_log_likelihood(),
        kl,
        em.has_converged(progress.history, trial.estimator.tolerance),
        path.assign(mean=mean, sd=path.sd * stretch)[path.track == lengths.index[len(lengths) // 2]],
    )


def normalized_error(true: Array, estimate: Array, vector: Array) -> float:
    """The mean over vectors of ‖estimate − true‖² / ‖true‖², as in the SPARFA-Trace paper's equation 15."""
    sums = pd.DataFrame({"error": (estimate - true) ** 2, "size": true**2}).groupby(vector).sum().query("size > 0")
    return float((sums["error"] / sums["size"]).mean())


def _aligned(estimate: Quantity, true: Quantity, by: Array | slice = slice(None)) -> tuple[Array, float]:
    """The estimate rescaled to match the truth, and the factor that it was stretched by.

    It is matched on the values that `by` picks: in spread, and in mean if that is free too.
    """
    if true.freedom == "none":
        return estimate.values, 1.0
    ours, theirs = (one.values[by].mean() * (true.freedom == "scale and shift") for one in (estimate, true))
    spread = np.linalg.norm(estimate.values[by] - ours)
    stretch = float(np.linalg.norm(true.values[by] - theirs) / spread) if spread else 1.0
    return (estimate.values - ours) * stretch + theirs, stretch
