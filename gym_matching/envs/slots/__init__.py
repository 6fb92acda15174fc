"""What the environments do for a `Model`."""
