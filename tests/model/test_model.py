"""Building a model or a scenario, and what is refused."""

import pickle

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gym_matching as gm
from tests.helpers.models import models, n_arguments


def test_blood():
    model = gm.scenario("Blood")
    assert (len(model.edges), len(model.matchings)) == (27, 21_444)
    assert gm.relax(model).bottleneck == ("O+", "A+", "O-", "A-")
    assert gm.relax(model).delta == pytest.approx(0.008687, abs=1e-6)


def test_blood_with_scottish_patients_fails_ncond():
    """The shares are the Scottish National Blood Transfusion Service's."""
    blood = gm.scenario("Blood")
    costs = dict.fromkeys(blood.demand, 1)
    donors = dict(zip(blood.supply, blood.rates[8:], strict=True))
    patients = dict(zip(blood.demand, [40.9, 28.8, 9.2, 2.7, 9.5, 6.3, 2, 0.6], strict=True))
    with pytest.raises(gm.ModelError, match=r"\{O\+, B\+, O-, B-\}.*0\.616.*0\.5859.*0\.0301"):
        gm.Model(blood.edges, costs, costs, patients, donors)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"edges": [("d1", "s1"), ("d1", "s2")]}, "not connected.*d2"),
        ({"edges": [("d1", "s1"), ("d1", "s22")]}, "unknown supply class 's22'. Did you mean 's2'"),
        ({"edges": [("d1", "s1"), ("d1", "s2"), ("d1", "s2")]}, "d1-s2 is repeated"),
        ({"edges": ["d1"]}, "must be a pair"),
        ({"edges": []}, "not connected"),
        ({"demand_rates": {"d1": -1, "d2": 1}}, "rate of demand class 'd1'"),
        ({"supply_rates": {"s1": 1, "s2": float("nan")}}, "rate of supply class 's2'"),
        ({"supply_rates": {"s1": 1}}, "'s2' has no rate"),
        ({"supply_rates": {"s1": 1, "s2": 1, "s3": 1}}, "unknown supply class 's3'"),
        ({"supply_rates": None}, "supply_rates must map"),
        ({"demand_costs": {"d1": 0, "d2": 1}}, "cost of demand class 'd1'"),
        ({"demand_costs": {"d1": 1, "d2": "3"}}, "cost of demand class 'd2'"),
        ({"demand_rates": {"d1": 0.4, "d2": 0.6}}, r"NCond.*\{d2\}.*0\.6.*\{s2\}.*0\.5"),
        ({"demand_rates": {"d1": 1, "d2": 1}}, "NCond"),
        ({"arrivals": {("d1", "s1"): 1}}, "not both"),
        ({"arrivals": {("d1", "s1"): 1}, "demand_rates": None, "supply_rates": None}, "'d2' never arrives"),
        ({"max_matches": 0}, "max_matches"),
        ({"demand_costs": {f"d{i}": 1 for i in range(2001)}}, "limit is 2,000. Merge"),
        ({"edges": [("d1", "s1")] * 50_001}, "limit is 50,000"),
    ],
)
def test_a_bad_model_is_named(changes, message):
    with pytest.raises(gm.ModelError, match=message):
        gm.Model(**n_arguments(**changes))


def test_models_are_immutable_values():
    model = gm.Model(**n_arguments(demand_rates={"d2": 45, "d1": 55}))
    copy = pickle.loads(pickle.dumps(model))
    assert model == copy == gm.scenario("N") != gm.scenario("W")
    assert len({model, copy, gm.scenario("N")}) == 1
    with pytest.raises(AttributeError, match="immutable"):
        model.max_matches = 2
    for array in (copy.costs, copy.rates, copy.joint, copy.matchings):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1


@pytest.mark.parametrize(
    ("arguments", "message"), [(("NM",), "Unknown scenario"), (("W", 0.1), "Only"), (("NN", 0), "above 0")]
)
def test_a_bad_scenario_is_named(arguments, message):
    with pytest.raises(gm.ModelError, match=message):
        gm.scenario(*arguments)


@given(models() | st.just(gm.scenario("Blood")))
def test_networkx_round_trip(model):
    assert nx.is_bipartite(model.to_networkx())
    assert gm.Model.from_networkx(model.to_networkx()) == model


def test_a_users_own_graph():
    graph = nx.path_graph(["s1", "d1", "s2", "d2"])
    with pytest.raises(gm.ModelError, match="'s1' needs the attribute 'bipartite'"):
        gm.Model.from_networkx(graph)
    for node, side, cost, rate in [("d1", 0, 1, 55), ("d2", 0, 3, 45), ("s1", 1, 3, 1), ("s2", 1, 1, 1)]:
        graph.add_node(node, bipartite=side, cost=cost, rate=rate)
    assert gm.Model.from_networkx(graph) == gm.scenario("N")
    graph.add_edge("d1", "d2")
    with pytest.raises(gm.ModelError, match="d1-d2 joins two classes of one side"):
        gm.Model.from_networkx(graph)


def test_totals_that_differ_get_a_warning_and_ncond_quotes_them():
    with pytest.warns(match="total 1,000 and the supply rates total 100"):
        assert gm.Model(
            **n_arguments(demand_rates={"d1": 550, "d2": 450}, supply_rates={"s1": 50, "s2": 50})
        ) == gm.scenario("N")
    with pytest.raises(gm.ModelError, match=r"0\.6 \(600 of 1,000 as given\).* 0\.5 \(500 of 1,000 as given\)"):
        gm.Model(**n_arguments(demand_rates={"d1": 400, "d2": 600}, supply_rates={"s1": 500, "s2": 500}))
