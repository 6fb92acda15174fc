"""The workload relaxation: its bounds, ĥ and h, and the features and shaping built on them."""
