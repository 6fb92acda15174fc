"""Finite Markov chains. Start with `chain.py`. `linear.py` solves the linear systems behind it."""
