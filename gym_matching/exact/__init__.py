"""Costs without sampling: the stationary law of a policy, and the optimum."""
