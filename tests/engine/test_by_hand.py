"""The environments, `evaluate` and `replay` agree with a market written out by hand."""

import copy
import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st

import gym_matching as gm
from gym_matching.envs import wrappers
from gym_matching.simulation.runners.base import replication_generators
from gym_matching.simulation.runners.players import BatchPlayer, players_of
from tests.helpers.logs import log_for
from tests.helpers.markets import any_market

pytestmark = pytest.mark.filterwarnings("ignore:A log does not follow", "ignore:The counts do not tell")
ID = "BipartiteMatching-v0"
seeds = st.integers(0, 10**6)


class ByHand:
    """A list of (class, deadline) in order of arrival. It shares no code with the engine."""

    def __init__(self, market, rng, log=None, state=None, now=0.0):
        self.market = market
        self.rng = rng
        self.now = now
        self.rows = None
        self.over = False
        if log is not None:
            kinds = [market.classes.index((log.demand + log.supply)[k]) for k in log.classes]
            drawn = [self.wait(kind) for kind in kinds]
            waits = np.where(np.isnan(log.patience), drawn, log.patience)
            turns = [rng.random() if np.count_nonzero(log.times == time) > 1 else 0 for time in log.times]
            rows = sorted(zip(log.times, turns, kinds, log.times + waits, strict=True))
            self.rows = [(time, kind, deadline) for time, _, kind, deadline in rows]
        self.items = [(kind, self.wait(kind)) for kind, count in enumerate(state or []) for _ in range(count)]
        if state is None:
            self.step(0)

    def wait(self, kind):
        power = 1 / self.market.shapes[kind]
        return (-math.log1p(-self.rng.random())) ** power * self.market.patience[kind] / math.gamma(1 + power)

    def observation(self):
        period = self.market.period
        return self.counts() + ([self.now % period / period] if period else [])

    def next_time(self, due):
        """When this many more arrivals are due, and the rates there."""
        if self.market.period is None:
            return self.now + due / self.market.rates.sum(), self.market.rates
        table = self.market.cycle.rates
        time = self.now
        length = self.market.period / len(table)
        for part in itertools.count(int(time / length)):
            rates = table[part % len(table)]
            if due < (room := ((part + 1) * length - time) * rates.sum()):
                return time + due / rates.sum(), rates
            due = due - room
            time = (part + 1) * length

    def counts(self):
        return [sum(kind == own for own, _ in self.items) for kind in range(len(self.market.classes))]

    def arrival(self):
        if self.rows is None:
            time, rates = self.next_time(-math.log1p(-self.rng.random()))
            kind = np.searchsorted(rates.cumsum() / rates.sum(), self.rng.random(), "right")
            return time, kind, time + self.wait(kind)
        self.over = not self.rows
        return self.rows.pop(0) if self.rows else (self.now, None, None)

    def step(self, action):
        market = self.market
        reward = 0.0
        ends = [market.classes.index(name) for name in market.edges[action - 1]]
        if action and all(self.counts()[end] >= ends.count(end) for end in ends):
            reward = market.rewards[action - 1]
            for end in ends:
                self.items.remove(next(item for item in self.items if item[0] == end))
        time, new, new_deadline = self.arrival()
        for kind, deadline in self.items:
            reward -= market.costs[kind] * (min(deadline, time) - self.now) + market.losses[kind] * (deadline <= time)
        self.items = [item for item in self.items if item[1] > time] + [(new, new_deadline)] * (new is not None)
        elapsed = time - self.now
        self.now = time
        return reward, elapsed


def money(market):
    """What a sum of a few steps can lose to rounding."""
    return 1e-9 * (abs(market.rewards).max() + market.costs.max() / market.rates.sum())


@given(seeds, st.booleans(), st.booleans())
def test_the_single_environment_follows_the_market_by_hand(seed, logged, started):
    market = any_market(seed, most=12 if seed % 5 == 0 else 3)
    rng = np.random.default_rng(seed)
    log = log_for(market, seed, 90) if logged else None
    state = rng.integers(9, size=len(market.classes)).tolist() if started else None
    env = gym.make(ID, model=market, log=log, invalid_action="clip")
    observation, _ = env.reset(seed=seed, options={"state": state})
    plain = ByHand(market, np.random.default_rng(seed), log, state)
    for action in rng.integers(len(market.edges) + 1, size=120) * (rng.random(120) < 0.7):
        assert observation in env.observation_space
        assert observation[: len(market.classes)].tolist() == plain.counts()
        if market.period:
            assert math.sin(math.pi * (observation[-1] - plain.observation()[-1])) == pytest.approx(0, abs=1e-6)
        observation, reward, _, truncated, info = env.step(action)
        assert (reward, info["elapsed"]) == pytest.approx(plain.step(action), rel=1e-9, abs=money(market))
        assert (info["action_mask"] == market.action_masks(observation)).all()
        assert truncated == plain.over
        if truncated:
            break
    assert truncated == logged


@given(
    seeds,
    st.sampled_from(AutoresetMode),
    st.sampled_from([None, 12, 40]),
    st.sampled_from([None, 17, 10_000, -1]),
    st.sampled_from(["clip", "noop", "raise"]),
    st.sampled_from(["flat", "edge"]),
)
def test_the_vector_environment_follows_single_ones(seed, autoreset, rows, limit, invalid_action, action_mode):
    market = any_market(seed)
    rng = np.random.default_rng(seed)
    options = {"model": market, "invalid_action": invalid_action, "action_mode": action_mode}
    options |= {"log": log_for(market, seed, rows)} if rows else {}
    options |= {"max_episode_steps": limit} if limit else {}
    stack = [lambda env: wrappers.Safeguard(env, 2), wrappers.WorkloadShaping]
    theirs = gym.make_vec(ID, 3, "sync", {"autoreset_mode": autoreset}, stack, **options)
    ours = gym.make_vec(ID, 3, autoreset_mode=autoreset, **options)
    ours = wrappers.VectorWorkloadShaping(wrappers.VectorSafeguard(ours, 2))
    start = {"state": rng.integers(4, size=len(market.classes))} if seed % 4 < 2 else {}
    start |= {"phase": rng.random()} if market.period and not rows else {}
    result = ours.reset(seed=seed, options=start)
    other = theirs.reset(seed=seed, options=start)
    assert (result[0].tolist(), result[1]["queue_cost"]) == (other[0].tolist(), pytest.approx(other[1]["queue_cost"]))
    for step in range(50):
        masks = market.action_masks(result[0]) | (invalid_action != "raise")
        actions = (masks * rng.random(masks.shape)).argmax(axis=1)
        result = ours.step(actions)
        other = theirs.step(actions)
        np.testing.assert_allclose(result[1], other[1], atol=money(market))
        np.testing.assert_equal([result[0], result[3]], [other[0], other[3]])
        for key in "action_mask", "invalid_action", "elapsed", "queue_cost":
            assert result[4][key] == pytest.approx(other[4][key])
        restart = (result[3] & (autoreset is AutoresetMode.DISABLED)) | (np.arange(3) == step - 20)
        if restart.any():
            result = ours.reset(options={"reset_mask": restart})
            np.testing.assert_equal(result[0], theirs.reset(options={"reset_mask": restart})[0])


@given(seeds, st.sampled_from(["greedy", "longest", "lp:threshold=2", "virtual-queue:beta=1e3", "primal-dual"]))
def test_evaluate_follows_the_market_by_hand(seed, name):
    market = any_market(seed)
    policy = gm.as_policy(name, market)
    empty = np.zeros((1, len(market.classes)), int)
    (rng,) = replication_generators(seed, 1)
    actions = []
    times = []
    plain = ByHand(
        market, rng, now=market.period * market.cycle.phases_of_arrivals(rng.random()) if market.period else 0
    )
    for _ in range(60):
        actions.append(policy(plain.counts()))
        times.append(plain.now)
        plain.step(actions[-1])
    policy.reset()
    for player in (
        *players_of(market, policy, empty, seed),
        BatchPlayer(market, policy, empty, replication_generators(seed, 1)),
    ):
        events = np.concatenate([*player.play(25), *player.play(35)])
        arrivals = events[events["change"] > 0]
        assert (arrivals["edge"] + 1).tolist() == actions
        assert arrivals["time"] == pytest.approx(times)


@settings(max_examples=20)
@given(seeds)
def test_replay_follows_the_market_by_hand(seed):
    class Asked(gm.Policy):
        def decide(self, states):
            return rule.decide(states)

    market = any_market(seed)
    log = log_for(market, seed, 80)
    rule = gm.make_policy("longest", market)
    plain = ByHand(market, np.random.default_rng(seed), log)
    total = 0.0
    while not plain.over:
        total -= plain.step(rule(plain.counts()))[0]
    vector = gym.make_vec(ID, 2, model=market, max_episode_steps=7)
    for policy in rule, Asked(market), lambda x: rule(x), gm.as_policy(lambda x: rule(x), vector):
        result = gm.replay(market, policy, log, seed)
        assert result.total_cost == pytest.approx(total, abs=100 * money(market))
        assert list(result.waiting) == plain.counts()


def test_fcfs_takes_the_oldest_item_after_an_older_one_abandoned():
    rows = [(0, "s", "s1", 1.5), (1, "s", "s2", 9), (1.2, "s", "s1", 9), (2, "d", "d1", 9)]
    log = dict(zip(("time", "side", "class", "patience"), zip(*rows, strict=True), strict=True))
    assert gm.replay("Rides", "fcfs", log).matches == (0, 1, 0, 0)


@pytest.mark.parametrize("source", [np.random.PCG64, np.random.MT19937])
def test_any_generator_serves_and_a_copy_goes_on_identically(source):
    envs = gym.make_vec(ID, 2, model="Rides")
    env = gym.make(ID, model="Rides")
    envs.np_random = [np.random.Generator(source(seed)) for seed in (1, 2)]
    env.unwrapped.np_random = np.random.Generator(source(2))
    envs.reset(), env.reset()
    twin = copy.deepcopy(envs)
    for _ in range(100):
        np.testing.assert_equal(result := envs.step(np.zeros(2, int)), twin.step(np.zeros(2, int)))
        assert result[1][1] == env.step(0)[1]
    assert envs.get_attr("np_random")[1].random() == env.np_random.random()


@pytest.mark.parametrize("mode", ["flat", "edge"])
def test_a_models_shaped_reward_is_the_same_at_a_same_step_reset(mode):
    last = []
    for autoreset in "NextStep", "SameStep":
        options = {"max_episode_steps": 9, "autoreset_mode": autoreset, "action_mode": mode}
        envs = wrappers.VectorWorkloadShaping(gym.make_vec("BipartiteMatching-NN-v0", 8, **options))
        envs.reset(seed=0)
        last.append([envs.step(np.full(8, 2 * (step == 8)))[1] for step in range(9)][-1])
    assert last[1] == pytest.approx(last[0])
