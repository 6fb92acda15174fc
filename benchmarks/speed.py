"""Speed beside a peer in the same run, and the time and memory of whole processes.

    make speed

The peer simulator is the `stochastic-matching` package, from the `bench` extra. A slot is two of its items.
"""

from collections.abc import Callable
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
    """Both sides replay recorded actions of a sound policy, so that only the environment is timed."""
    import gymnasium as gym

    import gym_matching as gm

    def recorded(env: Any, policy: Any, steps: int, resets: bool) -> Callable[[], float]:
        actions, (observation, _) = [], env.reset(seed=0)
        for _ in range(steps):
            actions.append(policy(observation))
            observation, _, terminated, truncated, _ = env.step(actions[-1])
            if resets and (terminated or truncated):
                observation, _ = env.reset()
        return stepping(env, actions, resets)

    def balance(x: Any) -> Any:
        push = x[..., 2] + x[..., 3] > 0
        return push.astype(int) if push.ndim else int(push)

    policies = {"BipartiteMatching-NN-v0": gm.make_policy("h-mwt", "NN"), "CartPole-v1": balance}
    ours, peer = rates(*(recorded(gym.make(name), policy, 20_000, True) for name, policy in policies.items()))
    row("`env.step` on NN", f"{ours:,.0f} steps/s", f"CartPole, {peer:,.0f}", f"{ours / peer:.2f}×")
    rides = recorded(gym.make("BipartiteMatching-Rides-v0"), gm.make_policy("lp", "Rides"), 20_000, True)
    ours, peer = rates(rides, recorded(gym.make("CartPole-v1"), balance, 20_000, True))
    row("`env.step` on Rides", f"{ours:,.0f} steps/s", f"CartPole, {peer:,.0f}", f"{ours / peer:.2f}×")
    ours, peer = rates(*(recorded(gym.make_vec(name, 1024), policy, 3_000, False) for name, policy in policies.items()))
    row(
        "vector step, 1,024 environments",
        f"{ours / 1e6:.1f}M steps/s",
        f"CartPole, {peer / 1e6:.1f}M",
        f"{ours / peer:.2f}×",
    )


def torch_policy() -> Any:
    """The shipped PPO network for NN, rebuilt in torch as a user's own batched function, with no hand-over."""
    import torch

    import gym_matching as gm

    agent = gm.make_policy("ppo", "NN")
    features, layers = agent.setup.features(), []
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
    direct = {"maxweight-arrival": "NN", "fcfs": "NN", "flow": "NN", "random": "NNLight"}  # Random is unstable on NN.
    *ours, fcfm = rates(*(evaluating(name, PEER_ITEMS // 2, model, 1) for name, model in direct.items()), peer("fcfm"))
    for (name, model), rate in zip(direct.items(), ours, strict=True):
        compare(f"`evaluate`, `{name}` on {model}, one core", rate, "`fcfm`", fcfm)


def whole_processes() -> None:
    header("whole process, second run", "seconds", "peak MB")
    commands = {}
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
    whole_processes()
    header("work", "ours", "peer", "ratio")
    environments()
    simulators()
