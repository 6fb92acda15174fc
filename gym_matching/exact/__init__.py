"""Costs without sampling: the exact cost of a policy, the optimal cost, and the hindsight optimum.

Start with `stationary.py` (`exact_cost`), which builds a policy's Markov chain with `growing_chain.py`. Then read
`optimum.py` (`solve`). It runs `search.py`, which grows a finite set of queues and solves the control problem on it
(`truncated.py`, or `discounted.py` with a discount). `regret.py` uses the optimal values to price a policy's mistakes.

Events, their probabilities and their costs all come from `model.dynamics`, so one solver serves a `Model` and a
`Market`. The few choices that differ between the two are in `kinds.py`.

`hindsight.py` is a separate subject: the best matching of a market's arrivals when all are known in advance. It
starts from `log_costs.py`.
"""
