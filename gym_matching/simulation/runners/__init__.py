"""Ways to run chains: over remembered decisions, or asking the policy in every slot."""
