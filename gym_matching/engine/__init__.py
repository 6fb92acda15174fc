"""What happens next, written once for each kind of model, for many copies at a time."""
