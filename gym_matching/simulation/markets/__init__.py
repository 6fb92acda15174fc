"""What simulating a `Market` needs beyond what it shares with a `Model`."""
