"""What users have stored stays valid: pickled models, and the fingerprints that saved agents carry."""

import pickle

import pytest

import gym_matching as gm

SHARED = {"name", "demand", "supply", "classes", "edges", "ends", "costs", "rates", "max_matches"}
OF_A_MODEL = SHARED | {"joint", "independent"}
OF_A_MARKET = SHARED | {"unit", "log_options", "rewards", "cycle", "patience", "losses", "shapes", "margin"}


@pytest.mark.parametrize(
    ("name", "module", "attributes"),
    [("N", "gym_matching.model.model", OF_A_MODEL), ("Tide", "gym_matching.model.market", OF_A_MARKET)],
)
def test_a_pickle_keeps_its_module_and_attributes(name, module, attributes):
    model = gm.scenario(name)
    assert type(model).__module__ == module
    assert model.__getstate__().keys() == attributes
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    "fingerprint",
    [
        (349185708, 3503271448, "N"),
        (3709893510, 994129341, "NN"),
        (2671234171, 3651322440, "Rides"),
        (1400524057, 3259258737, "Tide"),
        (1057161387, 3229268313, "Pool"),
    ],
)
def test_the_fingerprints_of_earlier_releases_are_recognised(fingerprint):
    graph, checksum, name = fingerprint
    model = gm.scenario(name)
    assert model.fingerprint[0] == graph
    assert model.has_fingerprint(fingerprint)
    assert not model.has_fingerprint((graph, checksum + 1, name))


@pytest.mark.parametrize(("name", "digest"), [("NN", "71d365cfd7cda3d9"), ("Tide", "7ff37126935e91a5")])
def test_fingerprints_do_not_change(name, digest):
    assert gm.scenario(name).fingerprint[1].startswith(digest)
