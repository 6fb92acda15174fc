"""Markets with no sides: general graphs, edges of one to four classes, and repeats."""

import itertools
import json
import math
from collections import Counter
from functools import cache

import gymnasium as gym
import networkx as nx
import numpy as np
import polars as pl
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FIXTURES, REFERENCE, cli, last_that_fits, log_for, random_hypergraph, rollout

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.exact import hindsight_program
from gym_matching.exact.hindsight import best_matching
from gym_matching.simulation.replay import schedule_of

seeds = st.integers(0, 10**6)
CODOMINO = "01 02 12 14 23 34 35 45", (4, 5, 5, 3, 3, 2)
CANDY = "01 02 12 45 46 56 234", (1, 1, 1.5, 1, 1.5, 1, 1)


def numbered(edges, rates, rewards=None, **figures):
    """Without rewards, the cost is the total queue."""
    classes = {str(i): {"rate": rate, "cost": int(rewards is None)} | figures for i, rate in enumerate(rates)}
    return gm.Market(
        dict(zip(map(tuple, edges.split()), rewards or itertools.repeat(0), strict=False)), classes=classes
    )


@pytest.mark.parametrize(
    ("graph", "total"),
    [(("01 02 12", (3, 4, 5)), 23 / 10), (("01 02 12 23", (4, 5, 5, 2)), 53 / 15), (CODOMINO, 5039 / 2184)],
)
def test_fcfs_has_its_product_form(graph, total):
    estimate = gm.evaluate(numbered(*graph), "fcfs", 10_000_000)
    assert abs(estimate.mean - total) < 1.5 * estimate.half_width < 0.04


def test_known_verdicts():
    paw = numbered("01 02 12 23", (4, 4, 3, 1))
    assert [gm.evaluate(paw, name).stable for name in ("priority:order=0,1,2,3", "longest")] == [False, True]
    assert [gm.evaluate(numbered(*CANDY), name).stable for name in ("longest", "virtual-queue")] == [False, True]
    assert gm.diagnose(numbered(*CANDY), "longest").growing == ("3",)


@pytest.mark.parametrize(("policy", "queue"), [("virtual-queue:beta=0.01", 201), ("primal-dual", 4.7)])
def test_nazari_and_stolyars_example(policy, queue):
    market = numbered("0 1 2 3 01 12 123", (1.2, 1.5, 2, 0.8), (-1, -1, 1, 2, 5, 4, 7))
    estimate = gm.evaluate(market, policy)
    assert (gm.bound(market).value, estimate.mean) == (pytest.approx(-10.8), pytest.approx(-10.798, abs=0.004))
    assert sum(estimate.queue_means) == pytest.approx(queue, rel=0.015)


@pytest.mark.parametrize("name", ["Diamond", "Pool"])
def test_the_scenarios_optima_and_bid_price_near_each(name):
    known = REFERENCE["markets"][name]
    optimum, greedy = gm.solve(name).cost, gm.exact_cost(name, "greedy").cost
    assert (gm.bound(name).value, optimum) == pytest.approx(
        (known["fluid_bound"], known["average_cost"]["optimal"]), abs=1e-3
    )
    assert greedy == pytest.approx(known["average_cost"].get("greedy", greedy), abs=1e-3)
    assert gm.exact_cost(name, "bid-price").cost - optimum < 0.1 * (greedy - optimum)
    found = gm.diagnose(name, "greedy")
    assert (found.regret, found.unexplained) == pytest.approx((greedy - optimum, 0), abs=0.01 * (greedy - optimum))


def test_exchange_has_the_cycles_that_the_groups_allow_and_bid_price_beats_greedy():
    market, takes = gm.scenario("Exchange"), {"O": {"O"}, "A": {"O", "A"}, "B": {"O", "B"}, "AB": {"O", "A", "B", "AB"}}
    cycles = {
        tuple(sorted(cycle))
        for size in (2, 3)
        for cycle in itertools.product(market.classes, repeat=size)
        if all(cycle[k - 1].split("-")[1] in takes[cycle[k].split("-")[0]] for k in range(size))
    }
    assert {tuple(sorted(edge)) for edge in market.edges} == cycles
    gap = gm.benchmark(market, steps=200_000, baselines=["bid-price", "greedy"]).difference("bid-price", "greedy")
    assert gap.mean + gap.half_width < -0.2


def brute_force_optimum(market, most):
    """Relative value iteration on a box of queues, uniformised."""
    states = np.array(list(itertools.product(range(most + 1), repeat=len(market.classes))))
    strides, leaving = (most + 1) ** np.arange(len(market.classes))[::-1], 1 / np.maximum(market.patience, 1e-300)
    waits, pace = market.patience > 0, market.rates.sum() + most * leaving[market.patience > 0].sum()
    takes = [
        np.zeros(len(waits), int),
        *(np.array([edge.count(name) for name in market.classes]) for edge in market.edges),
    ]
    values = np.zeros(len(states))
    for _ in range(3_000):
        rates = states @ market.costs
        for kind, unit in enumerate(np.eye(len(waits), dtype=int)):
            options = []
            for reward, taken in zip([0, *market.rewards], takes, strict=True):
                left = states + unit - taken
                value = (left * ~waits) @ market.losses - reward + values[(left * waits).clip(0, most) @ strides]
                options.append(np.where((left >= 0).all(axis=1), value, np.inf))
            rates = rates + market.rates[kind] * (np.min(options, axis=0) - values)
            if waits[kind]:
                gone = market.losses[kind] + values[(states - unit).clip(0) @ strides] - values
                rates = rates + states[:, kind] * leaving[kind] * gone
        values = values + (rates - rates[0]) / pace
        if np.ptp(rates) < 1e-7 * abs(rates).max():
            break
    return rates[0]


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_solve_and_evaluate_agree_with_brute_force(seed):
    market = random_hypergraph(seed, most=2, patient=False)
    solution = gm.solve(market)
    assert solution.cost == pytest.approx(brute_force_optimum(market, 16), rel=2e-4)
    assert gm.bound(market).value <= solution.cost + 1e-9 * abs(solution.cost)
    estimate = gm.evaluate(market, solution.policy, 300_000)
    assert abs(estimate.mean - solution.cost) < 2 * estimate.half_width


@settings(max_examples=60)
@given(seeds)
def test_the_hindsight_optimum_is_the_best_of_all_ways_to_group_the_items(seed):
    market = random_hypergraph(seed)
    log = log_for(market, seed, 9, slower=0.2)
    times, classes, deadlines = schedule = schedule_of(market, log, seed)
    rewards = {tuple(sorted(edge)): reward for edge, reward in zip(market.edges, market.rewards, strict=True)}

    @cache
    def cheapest(items):
        if not items:
            return 0
        first, *rest = items
        kind, stay = classes[first], min(deadlines[first], times[-1]) - times[first]
        options = [
            market.costs[kind] * stay + market.losses[kind] * (deadlines[first] <= times[-1]) + cheapest(tuple(rest))
        ]
        for others in itertools.chain.from_iterable(itertools.combinations(rest, size) for size in range(4)):
            *waiting, last = group = (first, *others)
            edge = tuple(sorted(market.classes[classes[i]] for i in group))
            if edge in rewards and all(times[last] < deadlines[i] for i in waiting):
                waited = sum(market.costs[classes[i]] * (times[last] - times[i]) for i in waiting)
                options.append(waited - rewards[edge] + cheapest(tuple(i for i in rest if i not in others)))
        return min(options)

    matching = best_matching(market, schedule)
    assert not matching.relaxed
    assert matching.total_cost == pytest.approx(cheapest(tuple(range(9))), abs=1e-6 * abs(market.rewards).max())


def test_a_relaxation_is_labelled_as_one(monkeypatch):
    triangle = numbered("01 02 12", (1, 1, 1), (1, 1, 1), patience=1)
    log = {"time": [0, 1, 2], "class": list("012"), "patience": [9, 9, 9]}
    assert gm.benchmark(triangle, log=log, baselines=["greedy"]).hindsight == pytest.approx(-1 / 2)
    monkeypatch.setattr(hindsight_program, "MAX_WHOLE", 0)
    table = gm.benchmark(triangle, log=log, baselines=["greedy"])
    assert (table.hindsight, table.to_dict()["hindsight_relaxed"]) == (pytest.approx(-1.5 / 2), True)
    assert "relaxation of the hindsight optimum" in str(table)


@given(seeds, st.sampled_from([0.3, 3]))
def test_virtual_queue_follows_its_definition(seed, beta):
    market = random_hypergraph(seed)
    beta *= abs(market.rewards).max()
    policy, booked = gm.make_policy("virtual-queue", market, beta=beta), []
    observations, _, _ = rollout(gym.make("DynamicMatching-v0", model=market), policy, 60, seed)
    policy.reset()
    for x in observations:
        waiting = dict(zip(market.classes, x, strict=False))
        owed = Counter(name for edge in booked for name in market.edges[edge])
        scores = [
            reward / beta + sum(waiting[name] - owed[name] for name in edge)
            for edge, reward in zip(market.edges, market.rewards, strict=True)
        ]
        booked += [int(np.argmax(scores))] * bool(max(scores) > 0)
        made = next(
            (edge for edge in booked if all(waiting[name] >= n for name, n in Counter(market.edges[edge]).items())), -1
        )
        assert policy(x) == made + 1
        if made >= 0:
            booked.remove(made)


def test_lp_with_a_threshold_uses_any_edge_once_a_queue_is_long():
    policy = gm.as_policy("lp:threshold=3", "Diamond")
    assert policy.match([[0, 2, 0, 1], [0, 3, 0, 1]]).tolist() == [[0, 0, 0, 0], [0, 1, 0, 1]]
    for text in "lp:threshold=-1", "virtual-queue:beta=0":
        with pytest.raises(gm.PolicyError, match="must be"):
            gm.as_policy(text, "Diamond")


@pytest.mark.parametrize(
    ("edges", "rates", "words"),
    [
        ("01 02 12", (1, 1, 2), r"\{2\} never leaves, and arrives at least as fast"),
        ("01 02 12 23", (4, 4, 1e-6, 2e-6), r"3\} never leaves, and arrives at least as fast"),
        ("01 12 23 30", (1, 1, 1, 1), r"\{0, 1, 2, 3\} never leaves, and its edges keep a balance"),
        ("01 12 23 30 44", (1, 2, 1, 1, 1), r"\{0, 1, 2, 3\} never leaves, and its edges keep a balance"),
        ("00", (1, 1), r"\{1\} never leaves, and has no edge"),
        ("01 0x", (1, 1), "unknown class 'x'"),
        ("00000", (1,), "has 5 classes"),
        ("001 010", (1, 1), "is repeated"),
    ],
)
def test_bad_markets_are_refused_with_the_classes_at_fault(edges, rates, words):
    with pytest.raises(gm.ModelError, match=words):
        numbered(edges, rates)


@given(seeds)
def test_a_graph_is_refused_if_and_only_if_an_independent_set_outruns_its_neighbours(seed):
    rng = np.random.default_rng(seed)
    graph, rates = nx.gnp_random_graph(5, 0.7, seed), rng.integers(1, 5, 5) * 10.0 ** rng.integers(-5, 6)
    graph.add_edge(0, 1)
    sets = (set(each) for size in range(1, 5) for each in itertools.combinations(graph, size))
    spare = min(
        rates[list(nx.node_boundary(graph, each))].sum() - rates[list(each)].sum()
        for each in sets
        if not graph.subgraph(each).edges
    )
    classes = {node: {"rate": rates[node]} for node in graph}
    if spare > 1e-9 * rates.max():
        assert gm.Market(graph, classes=classes).margin == pytest.approx(spare)
    else:
        with pytest.raises(gm.ModelError, match="No policy is stable"):
            gm.Market(graph, classes=classes)


def test_every_way_to_write_one(tmp_path):
    graph = nx.Graph([("0", "0", {"reward": 2}), ("0", "1", {"reward": 3})])
    nx.set_node_attributes(graph, {"0": 4, "1": 1}, "rate")
    expected = numbered("00 01", (4, 1), (2, 3))
    assert gm.Market.from_networkx(graph) == gm.Market.from_incidence([[2, 1], [0, 1]], (4, 1), (2, 3)) == expected
    assert gm.load_model(FIXTURES / "pool_v3.toml") == gm.scenario("Pool")
    for seed, syntax in enumerate(["toml", "json"] * 4):
        gm.save_model(random_hypergraph(seed), tmp_path / f"m.{syntax}")
        assert gm.load_model(tmp_path / f"m.{syntax}") == random_hypergraph(seed)
    assert json.loads((tmp_path / "m.json").read_text())["version"] == 3
    with pytest.raises(gm.ModelError, match="is repeated"):
        gm.Market.from_incidence([[2, 2]], [1])
    with pytest.raises(gm.ModelError, match="not both"):
        gm.Market([("a",)], {"a": {"rate": 1}}, classes={"a": {"rate": 1}})


@pytest.mark.parametrize("name", ["Diamond", "Pool", "Exchange"])
def test_the_ids_wrappers_and_rendering(name):
    env = gym.make(f"DynamicMatching-{name}-v0", render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    env = wrappers.ActionMaskObservation(wrappers.FeatureObservation(wrappers.WorkloadShaping(wrappers.Safeguard(env))))
    _, rewards, infos = rollout(env, lambda x: last_that_fits(x, x["action_mask"]), 3_000)
    assert rewards.mean() == pytest.approx(np.mean([info["unshaped_reward"] for info in infos]), abs=0.02)
    assert env.render().std() > 0
    envs = gym.make_vec("DynamicMatching-v0", 2, model=name, render_mode="ansi")
    envs.reset(seed=0, options={"state": np.full(len(gm.scenario(name).classes), 3)})
    envs.step(np.array([3, 0]))
    assert f"matched: 1 x {gm.scenario(name).graph.edge_labels[2]}" in envs.render()[0]


@pytest.mark.parametrize(
    ("algo", "settings"), [("ppo", {}), ("ppo", {"values": "prices"}), ("dqn", {}), ("thresholds", {})]
)
def test_each_learner_trains(algo, settings, tmp_path):
    steps = 3_000_000 if algo == "thresholds" else 9_000 if settings else 33_000
    result = gm.train("Pool", algo, tmp_path, steps=steps, evaluations=1, evaluation_steps=20_000, **settings)
    assert result.estimate.mean < (-11.3 if settings else -9)


def test_describe_gives_shadow_prices_and_says_whether_the_flow_is_unique(tmp_path):
    facts = json.loads(cli("describe", "Diamond", "--json").stdout)
    assert np.array(facts["shadow_prices"]) @ [2, 3, 3, 2] == pytest.approx(5)
    assert facts["unique_flow"] is True
    gm.save_model(numbered(*CODOMINO), tmp_path / "m.toml")
    assert "flow is not unique" in cli("describe", tmp_path / "m.toml").stdout


@pytest.mark.parametrize("policy", ["greedy", "fcfs"])
def test_the_distribution_of_a_queue(policy):
    """Pairs of one class that never leaves: it holds one item half the time. The other is an infinite-server queue."""
    market = gm.Market([("a", "a")], classes={"a": {"rate": 1}, "b": {"rate": 40, "patience": 1}})
    own, other = gm.evaluate(market, policy, 2_000_000).queue_distributions
    assert own == pytest.approx([0.5, 0.5], abs=0.01)
    assert other[30:50] == pytest.approx([math.exp(-40) * 40**k / math.factorial(k) for k in range(30, 50)], rel=0.06)
    estimate = gm.evaluate("W", "maxweight" if policy == "greedy" else policy, 1_000_000)
    means = [np.arange(len(each)) @ each for each in estimate.queue_distributions]
    assert means == pytest.approx(estimate.queue_means, rel=0.1, abs=0.01)


def test_the_figures(tmp_path):
    tails = gm.plots.tails("Pool", ["greedy"], 100_000)
    tails.save(tmp_path / "tails.png")
    cars = sum(share for _, name, length, share in tails.rows if name == "car" and length)
    assert cars == pytest.approx(gm.evaluate("Pool", "greedy").queue_means[0], rel=0.05)
    frontier = gm.plots.frontier("Pool", "longest", steps=200_000)
    frontier.save(tmp_path / "frontier.png")
    optimal = [row for row in frontier.rows if row[0] == "optimal"]
    assert len(optimal) > 3
    for (_, cost, least_delay, least), (_, _, delay, given_up) in itertools.product(optimal, frontier.rows):
        assert least + 8 * cost * least_delay <= given_up + 8 * cost * delay + 0.1 + 0.1 * cost


def test_a_log_with_no_side_column(tmp_path):
    rng = np.random.default_rng(1234)  # Not a seed of the replays, whose patience would then follow the class.
    names = rng.choice(["car", "north", "south"], 20_000, p=[3 / 8, 3 / 8, 2 / 8])
    arrivals = pl.DataFrame({"time": rng.exponential(1 / 8, len(names)).cumsum(), "class": names})
    arrivals.write_csv(tmp_path / "log.csv")
    (tmp_path / "edges.csv").write_text("one,two,three,reward\ncar,north,,3\nnorth,north,car,7\nsouth,,,0\n")
    assert (
        cli(
            "fit",
            "log.csv",
            "--out",
            "m.toml",
            "--edges",
            "edges.csv",
            "--patience",
            2,
            "--plot",
            "m.png",
            cwd=tmp_path,
        ).returncode
        == 0
    )
    market = gm.load_model(tmp_path / "m.toml")
    assert market.edges == (("car", "north"), ("car", "north", "north"), ("south",))
    assert (market.rates.tolist(), market.patience.tolist()) == (pytest.approx([3, 3, 2], rel=0.05), [2] * 3)
    # A short log is quick to solve in hindsight, but it takes a long one to rank the policies.
    arrivals.head(250).write_csv(tmp_path / "short.csv")
    table = gm.benchmark("Pool", log=tmp_path / "short.csv", baselines=["bid-price", "greedy"], draws=4)
    assert table.hindsight < min(table["bid-price"].cost, table["greedy"].cost)
    costs = {name: gm.replay("Pool", name, tmp_path / "log.csv").cost for name in ("bid-price", "greedy")}
    assert costs["bid-price"] < costs["greedy"]
    with pytest.raises(gm.ModelError, match="has no sides, and Rides has two"):
        gm.replay("Rides", "greedy", tmp_path / "log.csv")
