"""Linear dynamical systems: the system itself, EM over many sequences, and the extended filter."""
