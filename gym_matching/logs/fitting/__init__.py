"""Fitting a market to a log. Start at `fit.fitted`, which takes these steps in order:

1. `rates` estimates each class's arrival rate, steady or over a cycle.
2. `patience` estimates each class's patience, from a column of it or from censored waits, using `waits`.
3. `settings` holds what the user gave, which overrides the estimates.
4. `edges` reads the edges and their rewards from a table, `coordinates` derives them from distances, and
   `unsided_edges` serves a market without sides.

`summary` then describes the result for `gym-matching fit`. A "doubt" is a warning that is also kept in that summary.
"""
