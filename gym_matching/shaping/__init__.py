"""What a learner sees in place of raw counts and costs: features, shaped costs and the scale of the reward.

Start with `workload.py`, which has the basic features and the cost shaped by the paper's value function ĥ. `joint.py`
has the same for the joint relaxation. For a market, `expected_cost.py` removes the noise from a step's cost, and
`prices.py` builds features and a cost from its prices. `reward_scale.py` turns any of these costs into a reward.

Every cost is called as `cost(before, after, closed, phase)`: the states before and after the matches, whether the step
ends its slot, and the phase of a market's period. Saved agents rely on the formulas in this package.
"""
