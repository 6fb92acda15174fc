"""How `bid-price` gets its prices.

Start with `fitting.py`, which runs least-squares policy iteration. Each round simulates the present prices
(`samples.py`) and solves the optimality equation at the sampled states (`equations.py`), for prices that are piecewise
linear in the queue length (`knots.py`). `polish.py` and `imitation.py` then improve the prices of small markets.
`rule.py` is the policy that any prices define.
"""
