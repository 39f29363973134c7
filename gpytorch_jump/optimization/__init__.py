"""Chooses the next experiments: the space, the goal, the trust region and the search."""
