"""What simulating a `Model` needs beyond what it shares with a `Market`."""
