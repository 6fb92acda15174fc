"""What a learner sees: features, shaped rewards and reward scales."""
