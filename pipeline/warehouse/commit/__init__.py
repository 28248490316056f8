"""Publishing a run safely: the lock, the state that a run starts from, the commit, and its repair."""
