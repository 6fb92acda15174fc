"""Random markets whose prices lie many orders of magnitude apart."""

import itertools
from contextlib import suppress

import numpy as np

import gym_matching as gm


def far_market(seed, orders=12, rare=0):
    """About a third of its prices are up to 10^`orders` times the others, and of its rates down to 10^−`rare` times."""
    for attempt in itertools.count():
        rng = np.random.default_rng([seed, attempt])

        def spread(most, rng=rng):
            return 10.0 ** rng.integers(most + 1) if rng.random() < 0.3 else 1.0

        classes = {
            name: {
                "rate": rng.uniform(0.5, 2) / spread(rare),
                "cost": rng.choice([0, 0.3, 1.1]) * spread(orders),
                "patience": rng.choice([0, 0.5, 1, 1, np.inf]),
                "loss": rng.choice([0, 1, 2.3]) * spread(orders),
            }
            for name in "abcd"[: rng.integers(2, 5)]
        }
        names = list(classes)
        if seed % 2:
            edges = [tuple(sorted(rng.choice(names, rng.choice([1, 2, 2, 2, 3])).tolist())) for _ in range(4)]
            sides = {"classes": classes}
        else:
            edges = list(itertools.product(names[::2], names[1::2]))
            sides = {"demand": {name: classes[name] for name in names[::2]}}
            sides["supply"] = {name: classes[name] for name in names[1::2]}
        with suppress(gm.ModelError):
            return gm.Market({edge: rng.uniform(-2, 4) * spread(orders) for edge in edges}, **sides)
