"""How often `evaluate`'s 95% interval holds the exact cost, over 100 seeds of 5×10⁶ slots on NN.

python benchmarks/intervals.py
"""

import statistics

from measure import header, row

import gym_matching as gm

SEEDS = 100
FCFS_COST = 93.9368  # From the product form of Adan, Bušić, Mairesse and Weiss, computed separately.

if __name__ == "__main__":
    header("policy", "exact cost", "intervals that hold it", "median half-width", "largest", "judged stable")
    for name in ("h-mwt", "maxweight", "longest", "priority", "ppo", "dqn", "fcfs"):
        policy = gm.make_policy(name, "NN")
        exact = gm.exact_cost("NN", policy).cost if policy.deterministic else FCFS_COST
        estimates = [gm.evaluate("NN", policy, seed=seed) for seed in range(SEEDS)]
        held = sum(abs(each.mean - exact) <= each.half_width for each in estimates)
        widths, stable = [each.half_width for each in estimates], sum(each.stable is True for each in estimates)
        row(f"`{name}`", f"{exact:.4f}", held, f"{statistics.median(widths):.4f}", f"{max(widths):.4f}", stable)
