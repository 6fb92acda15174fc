"""Speed beside a peer in the same run, and the time and memory of whole processes.

    make speed
    python benchmarks/speed.py [processes] [environments] [simulators]

The peer simulator is the `stochastic-matching` package, from the `bench` extra. A slot is two of its items.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from measure import describe_machine, header, process, rates, row

LONG_RUN = 100_000_000
PEER_ITEMS = 6_000_000


def stepping(env: Any, actions: list[Any], resets: bool) -> Callable[[], float]:
    def work() -> float:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if resets and (terminated or truncated):
                env.reset()
        return len(actions) * getattr(env, "num_envs", 1)

    return work


def environments() -> None:
    """Both sides replay recorded actions, so that only the environment is timed. Random ones may be masked."""
    import gymnasium as gym

    import gym_matching as gm

    def recorded(env: Any, policy: Any, steps: int) -> Callable[[], float]:
        single = not hasattr(env, "num_envs")
        actions = []
        (observation, _) = env.reset(seed=0)
        env.action_space.seed(0)
        for _ in range(steps):
            actions.append(policy(observation) if policy else env.action_space.sample())
            observation, _, terminated, truncated, _ = env.step(actions[-1])
            if single and (terminated or truncated):
                observation, _ = env.reset()
        return stepping(env, actions, single)

    def balance(x: Any) -> Any:
        push = x[..., 2] + x[..., 3] > 0
        return push.astype(int) if push.ndim else int(push)

    for copies in None, 1024:
        make, steps = (partial(gym.make_vec, num_envs=copies), 3_000) if copies else (gym.make, 20_000)
        for name, policy in ("NN", "h-mwt"), ("Rides", "lp"), ("Rides", None):
            env = make(f"BipartiteMatching-{name}-v0", invalid_action="clip")
            ours, peer = rates(
                recorded(env, policy and gm.make_policy(policy, name), steps),
                recorded(make("CartPole-v1"), policy and balance, steps),
            )
            what = f"{copies:,} copies of {name}" if copies else f"`env.step` on {name}"
            label = f"{what}, {f'`{policy}`' if policy else 'random actions'}"
            row(label, f"{ours:,.0f} steps/s", f"CartPole, {peer:,.0f}", f"{ours / peer:.2f}×")


def torch_policy() -> Any:
    """The pretrained PPO network for NN, rebuilt in torch as a user's own batched function, with no safeguard."""
    import torch

    import gym_matching as gm

    agent = gm.make_policy("ppo", "NN")
    features = agent.setup.features()
    layers = []
    for weights, biases in agent.layers:
        linear = torch.nn.Linear(*weights.shape)
        linear.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)})
        layers += [linear, torch.nn.Tanh()]
    network = torch.nn.Sequential(*layers[:-1])

    @torch.inference_mode()
    def act(observations: Any) -> Any:
        scores = network(torch.from_numpy(features(observations))).numpy()
        scores[~agent.actions.masks(observations)] = -1e30
        return scores.argmax(axis=1)

    return gm.as_policy(act, "NN", batched=True)


def simulators() -> None:
    import stochastic_matching as sm

    import gym_matching as gm

    def evaluating(policy: Any, steps: int, model: str = "NN", jobs: int | None = None) -> Callable[[], float]:
        def work() -> float:
            estimate = gm.evaluate(model, policy, steps, jobs=jobs)
            assert estimate.stable
            return estimate.steps * (2 if estimate.step_name == "slot" else 1)

        return work

    def peer(policy: str) -> Callable[[], float]:
        def work() -> float:
            assert sm.Codomino().run(policy, n_steps=PEER_ITEMS, seed=0, max_queue=10_000)
            return PEER_ITEMS

        return work

    def compare(label: str, ours: float, name: str, theirs: float) -> None:
        row(label, f"{ours / 1e6:.1f}M items/s", f"{name}, {theirs / 1e6:.1f}M", f"{ours / theirs:.2f}×")

    works = evaluating("h-mwt", LONG_RUN), evaluating("h-mwt", LONG_RUN, jobs=1), evaluating(torch_policy(), LONG_RUN)
    hmwt, alone, network, longest = rates(*works, peer("longest"))
    compare("`evaluate`, h-MWT on NN, 10⁸ slots", hmwt, "`longest`", longest)
    compare("the same on one core", alone, "`longest`", longest)
    compare("the same with a 64×64 torch network", network, "our h-MWT", hmwt)
    market, longest = rates(evaluating("longest", PEER_ITEMS // 2, "Rides", 1), peer("longest"))
    compare("`evaluate`, `longest` on Rides, one core", market, "`longest`", longest)
    direct = [("maxweight-arrival", "NN"), ("fcfs", "NN"), ("flow", "NN"), ("fcfs", "Rides")]
    direct += [("random", "NNLight")]  # It is unstable on NN.
    *ours, fcfm = rates(*(evaluating(name, PEER_ITEMS // 2, model, 1) for name, model in direct), peer("fcfm"))
    for (name, model), rate in zip(direct, ours, strict=True):
        compare(f"`evaluate`, `{name}` on {model}, one core", rate, "`fcfm`", fcfm)


def whole_processes() -> None:
    header("whole process, second run", "seconds", "peak MB")
    lines = "benchmark NN", "solve NN", "solve NN --gamma 0.9999", "diagnose NN --policy h-mwt"
    commands = {f"`gym-matching {line}`": ["-m", "gym_matching", *line.split()] for line in lines}
    for policy, usual in (("h-mwt", 5_000_000), ("h-mwt", LONG_RUN), ("fcfs", 5_000_000)):
        for steps in (usual, 10 * usual):
            code = f"import gym_matching as gm; gm.evaluate('NN', '{policy}', {steps})"
            commands[f"`evaluate`, `{policy}` on NN, {steps:,} slots"] = ["-c", code]
    for label, arguments in commands.items():
        process(*arguments)
        seconds, megabytes = process(*arguments)
        row(label, f"{seconds:.1f}", f"{megabytes:.0f}")


if __name__ == "__main__":
    print(describe_machine())
    parts = sys.argv[1:] or ("processes", "environments", "simulators")
    if "processes" in parts:
        whole_processes()
    header("work", "ours", "peer", "ratio")
    for name, part in ("environments", environments), ("simulators", simulators):
        if name in parts:
            part()
