"""The environments of a `Market`."""
