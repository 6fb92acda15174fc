"""Estimating a policy's cost by simulation.

Start with `evaluate` in `evaluation.py`, which makes five calls:

1. `interop/convert.py` converts whatever the user gave into a `Policy`.
2. `methods.py` chooses how to run it, and what to fall back on if it has too many states or is not deterministic.
3. `replications.py` runs 16 replications in that way, on arrivals that depend on the seed alone.
4. `stability.py` tests whether their queues are stable, since an unstable policy has no cost to estimate.
5. `estimation.py` estimates the cost and its interval, with the control variates of `control_variates.py`.

Step 3 uses `runners/`, `audit.py` to test that a policy is deterministic, and `early_stop.py` to end a slow run whose
queues grow. Step 5 asks `settling.py` whether a policy's own memory had settled. What differs between a `Model` and a
`Market` is in `slots/` and `markets/`, behind the interface in `backends.py`.

The other modules simulate for other purposes. `replay.py` and `replays.py` run a policy over a log. `recovery.py` and
`drift.py` look at its behaviour at long queues. `trials.py` gives a parameter search its episodes. `shortened.py`
gives a benchmark a rough estimate of an agent that would take minutes.
"""
