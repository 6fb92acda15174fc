"""The joint relaxation of several workloads. docs/joint-bound.md derives it."""
