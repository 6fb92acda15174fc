"""Time and memory on large graphs.

python benchmarks/scale.py
"""

import json
import random
import tempfile
from pathlib import Path

from measure import describe_machine, header, process, rates, row


def ring_model(size: int, chords: int = 2) -> dict[str, object]:
    """A ring with `chords` more random edges for each demand class. Rates come from a positive flow, so NCond holds."""
    rng = random.Random(0)
    edges = sorted({(i, j) for i in range(size) for j in (i, (i + 1) % size, *rng.sample(range(size), chords))})
    flow = {edge: rng.uniform(0.5, 1.5) for edge in edges}

    def classes(prefix: str, side: int) -> list[dict[str, object]]:
        totals = [0.0] * size
        for edge, amount in flow.items():
            totals[edge[side]] += amount
        return [{"name": f"{prefix}{i}", "cost": rng.randint(1, 3), "rate": total} for i, total in enumerate(totals)]

    named = [[f"d{i}", f"s{j}"] for i, j in edges]
    return {"version": 1, "demand": classes("d", 0), "supply": classes("s", 1), "edges": named}


def large_graphs(directory: Path) -> None:
    header("whole process", "seconds", "peak MB")
    for size in (50, 500):
        file = directory / f"sparse-{size}.json"
        file.write_text(json.dumps(ring_model(size)))
        works = {"`describe`": ["-m", "gym_matching", "describe", str(file)]}
        for policy in ("maxweight", "h-mwt"):
            code = (
                f"import sys, gym_matching as gm; assert gm.evaluate(sys.argv[1], '{policy}', int(sys.argv[2])).steps"
            )
            process("-c", code, str(file), "64")  # Compiles.
            works[f"10⁶ slots of `{policy}`"] = ["-c", code, str(file), "1000000"]
        for label, arguments in works.items():
            seconds, megabytes = process(*arguments)
            row(f"{size} + {size} classes, {label}", f"{seconds:.1f}", f"{megabytes:.0f}")
    (file := directory / "largest.json").write_text(json.dumps(largest := ring_model(1_000, chords=48)))
    seconds, megabytes = process("-m", "gym_matching", "describe", str(file))
    row(f"1,000 + 1,000 classes, {len(largest['edges']):,} edges, `describe`", f"{seconds:.1f}", f"{megabytes:.0f}")


def dense() -> None:
    """One decision where there are far too many matchings to list."""
    import numpy as np

    import gym_matching as gm

    ones = [{f"{side}{i}": 1 for i in range(12)} for side in "ds"]
    edges = [(f"d{i}", f"s{j}") for i in range(12) for j in range(12) if i != j]
    model = gm.Model(edges, *ones, *ones, max_matches=12)
    states = np.random.default_rng(0).poisson(3, (20, 24))
    header("12 + 12 classes, 132 edges, `max_matches=12`", "milliseconds a decision")
    for name in ("maxweight", "random"):
        policy = gm.make_policy(name, model)
        row(f"`{name}`", f"{1e3 / rates(lambda policy=policy: len(policy.decide(states)), repeats=3)[0]:.2g}")


def blood() -> None:
    """The peer is the plain way to the same decisions: score every listed matching that fits."""
    import numpy as np

    import gym_matching as gm

    model = gm.scenario("Blood")
    policy = gm.make_policy("h-mwt", "Blood")
    states = np.random.default_rng(0).poisson(1, (300, len(model.classes)))

    def listed() -> float:
        for state in states:
            (model.matchings[(model.matchings <= state).all(axis=1)] @ policy.value.gradient(state)).argmax()
        return len(states)

    ours, peer = rates(lambda: gm.evaluate(model, policy, 2_000_000).steps, listed, repeats=3)
    header("work", "ours", "argmax over the listed matchings", "ratio")
    row("`evaluate`, h-MWT on Blood", f"{ours:,.0f} slots/s", f"{peer:,.0f}", f"{ours / peer:.0f}×")


if __name__ == "__main__":
    print(describe_machine())
    with tempfile.TemporaryDirectory() as scratch:
        large_graphs(Path(scratch))
    dense()
    blood()
