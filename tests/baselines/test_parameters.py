"""Extreme parameters and prices give the right answer, or a `PolicyError`."""

import pytest

import gym_matching as gm


@pytest.mark.parametrize(
    ("model", "policy", "equivalent"),
    [
        ("Rides", "lp:threshold=1e30", "lp"),
        ("Rides", f"lp:threshold={2**63}", "lp"),
        ("N", "h-mwt:tau=1e300", "h-mwt:tau=100000"),
        ("N", "h-mwt:beta=1e-300", "h-mwt:beta=1e-9"),
        ("N", "flow:seed=1e30", "flow"),
        ("Pool", "virtual-queue:beta=1e300", "virtual-queue:beta=1000"),
    ],
)
def test_an_extreme_parameter_acts_as_its_limit(model, policy, equivalent):
    assert gm.evaluate(model, policy, 2_000, jobs=1).mean == gm.evaluate(model, equivalent, 2_000, jobs=1).mean


@pytest.mark.parametrize(
    ("model", "policy"),
    [
        ("Pool", "virtual-queue:beta=1e-300"),
        ("Pool", "virtual-queue:beta=nan"),
        ("Pool", "lp:threshold=inf"),
        ("Pool", "random:seed=-1"),
        ("N", "flow:seed=0.5"),
        ("N", "flow:seed=abc"),
        ("N", f"h-mwt:tau={10**400}"),
        ("N", "h-mwt:kappa=1e308"),
        ("N", "h-mwt:delta_plus=1e-308"),
        ("N", "lookahead:weight=1e308"),
        ("N", "priority:order=1e30"),
    ],
)
def test_an_impossible_parameter_is_refused_by_name(model, policy):
    with pytest.raises(gm.PolicyError, match=policy.split(":")[1].split("=")[0]):
        gm.as_policy(policy, model)


def with_far_supply(reward):
    edges = {("d", "near"): 4, ("d", "far"): reward}
    supply = {"near": {"rate": 3, "cost": 0.3, "patience": 2}, "far": {"rate": 1, "patience": 0.5}}
    return gm.Market(edges, {"d": {"rate": 3, "cost": 0.5, "patience": 1, "loss": 1}}, supply)


@pytest.mark.parametrize("policy", ["priority:order=0", "virtual-queue"])
def test_an_unused_forbidden_edge_does_not_widen_the_interval(policy):
    mild, forbidden = (gm.evaluate(with_far_supply(reward), policy, 50_000, jobs=1) for reward in (-5, -1e9))
    assert forbidden.mean == pytest.approx(mild.mean)
    assert forbidden.half_width == pytest.approx(mild.half_width)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["bid-price", "primal-dual", "lp"])
def test_a_forbidden_edge_and_a_huge_loss_elsewhere_do_not_spoil_a_policy(policy):
    """The class v always finds a w, so its loss is never paid."""

    def market(penalty, loss):
        edges = {("a", "s"): 1, ("b", "s"): 4, ("a", "t"): 1, ("v", "w"): 1, ("b", "t"): -penalty}
        demand = {"a": {"rate": 2, "patience": 1, "cost": 0.1}, "b": {"rate": 1, "patience": 0}}
        demand["v"] = {"rate": 0.1, "patience": 0, "loss": loss}
        supply = {"s": {"rate": 1.2, "patience": 2, "cost": 0.1}, "t": {"rate": 1, "patience": 1}}
        supply["w"] = {"rate": 8, "patience": 5, "cost": 0}
        return gm.Market(edges, demand, supply)

    mild, extreme = (gm.evaluate(market(*prices), policy, 200_000, jobs=1) for prices in [(20, 0), (1e9, 1e8)])
    assert extreme.mean == pytest.approx(mild.mean, abs=0.01)
