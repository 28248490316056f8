"""The E-step on one core, beside a peer's smoother in the same run."""

import numpy as np
import simdkalman
from threadpoolctl import threadpool_limits

from benchmarks.common import best_seconds, machine, markdown
from pipeline.config import Config
from pipeline.models.blocks import pack
from pipeline.models.simulation import designs, simulate

LEARNERS, STEPS, K = 2_000, 100, 5


def sparfa_rate(resources: int) -> float:
    """Answers a second. Each is followed by practice, and by a resource with a D of its own if there are enough."""
    rng = np.random.default_rng(0)
    design = designs.assignments(LEARNERS, rng, concepts=K, questions=STEPS, resources=resources)
    simulation = simulate(design, Config(model="sparfa"), rng)
    model, parameters = simulation.truth.model, simulation.truth.parameters
    parameters.carry_over[:] = np.tri(K) / STEPS**1.5
    block = pack(simulation.events, model.vocabulary)
    return LEARNERS * STEPS / best_seconds(lambda: model.e_step(block, parameters))


def simdkalman_rate() -> float:
    rng = np.random.default_rng(0)
    peer = simdkalman.KalmanFilter(np.eye(K) + np.tri(K) / STEPS**1.5, 0.01 * np.eye(K), rng.random((1, K)), 1.0)
    data = rng.normal(size=(LEARNERS, STEPS))
    return LEARNERS * STEPS / best_seconds(lambda: peer.smooth(data, observations=False))


def main() -> None:
    with threadpool_limits(1):
        peer = simdkalman_rate()
        rates = {
            "simdkalman, smoother alone": peer,
            "`sparfa` E-step, practice at every step": sparfa_rate(0),
            "`sparfa` E-step, also a resource (D, d and Γ) at every step": sparfa_rate(STEPS - 1),
        }
    print(machine())
    rows = [[name, f"{rate / 1e6:.2f}", f"{rate / peer:.1f}"] for name, rate in rates.items()]
    print(markdown([f"K={K}, one core", "million steps a second", "times simdkalman"], rows))


if __name__ == "__main__":
    main()
