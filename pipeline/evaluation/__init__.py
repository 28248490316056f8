"""How well a model does: metrics, an Elo baseline, simulated logs, and the recovery of known parameters."""
