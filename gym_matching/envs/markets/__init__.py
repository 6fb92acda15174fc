"""What the environments do for a `Market`."""
