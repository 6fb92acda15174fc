"""Whether any policy can keep the queues finite, and which classes come closest to making that impossible.

For a `Model`, start with `cuts.py`, which states the condition NCond. `conditions.py` words its failures, and
`residual.py` speeds it up on large graphs. For a `Market`, start with `stability_margin` in `any_edges.py`, which
treats markets with no sides and leaves two-sided ones to `patient.py`.
"""
