"""Long-run costs by simulation: ways to run chains, the correction, and the stability verdict."""
