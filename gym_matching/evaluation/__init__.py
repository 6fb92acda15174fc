"""Simulation, estimates, exact costs, the optimum and the benchmark table."""
