"""Finite Markov chains, and the linear systems behind them."""
