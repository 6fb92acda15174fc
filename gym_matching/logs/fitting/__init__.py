"""Fitting a market to a log. Start at `fit.fitted`, which takes these steps in order:

1. `rates` estimates each class's arrival rate, steady or over a cycle.
2. `patience` estimates each class's patience, from a column of it or from censored waits, using `waits`.
   `recorded_waits` first corrects those for blanks and for items that left at once.
3. `settings` holds what the user gave, which overrides the estimates.
4. `edges` reads the edges and their rewards from a table, `coordinates` derives them from distances, and
   `unsided_edges` serves a market without sides.
5. `misfit` finds where the log departs from the fitted market's arrivals.

`summary` then describes the result for `gym-matching fit`. A "doubt" is a warning that is also kept in that summary.
"""
