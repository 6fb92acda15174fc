"""Changing any one field makes a model another one, and saving and loading does not."""

import json
import math
import pickle
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import gym_matching as gm
from gym_matching.files.document import from_document, to_document
from gym_matching.files.writing import to_json
from gym_matching.model.market_classes import DEFAULTS
from gym_matching.sweeps.cells import model_digest
from tests.invariants.cases import ModelCase, any_case, any_market, slotted_model
from tests.invariants.checking import invariant

NUDGE = 1 + 1e-9


def nudged(value, ordinary):
    return ordinary if value in (0, math.inf) else value * NUDGE


def changed_classes(row, case):
    """The parameters of a class, with each one changed in turn."""
    row = DEFAULTS | row
    yield row | {"cost": nudged(row["cost"], case.ordinary_cost)}
    yield row | {"loss": nudged(row["loss"], case.money)}
    yield row | {"patience": nudged(row["patience"], case.time)}
    if 0 < row["patience"] < math.inf:
        yield row | {"shape": nudged(row["shape"], 1)}
    if not isinstance(row["rate"], list):
        yield row | {"rate": row["rate"] * NUDGE}
        return
    rates = row["rate"]
    yield row | {"rate": rates[1:] + rates[:1]}
    for part, rate in enumerate(rates):
        yield row | {"rate": [*rates[:part], nudged(rate, 1e-9 * max(rates)), *rates[part + 1 :]]}


def changed_markets(case):
    yield replace(case, period=nudged(case.period or 0, case.time))
    for edge, reward in case.edges.items():
        yield replace(case, edges=case.edges | {edge: nudged(reward, case.money)})
    for edge in [edge for edge in case.possible_edges() if edge not in case.edges][:1]:
        yield replace(case, edges=case.edges | {edge: 0})
    for name, row in case.classes.items():
        for changed in changed_classes(row, case):
            yield replace(case, classes=case.classes | {name: changed})


def markets_with_one_rush(case):
    """All classes have the same mean rate, and each in turn has the same rush."""
    for busy in case.classes:
        rows = case.classes.items()
        classes = {name: row | {"rate": [0, 2] if name == busy else 1, "patience": 1} for name, row in rows}
        yield replace(case, classes=classes, period=1)


def changed_models(case):
    arguments = case.arguments
    yield ModelCase(arguments | {"max_matches": arguments["max_matches"] + 1})
    yield ModelCase(arguments | {"edges": arguments["edges"][::-1]})
    for key in arguments.keys() - {"edges", "max_matches"}:
        for name, value in arguments[key].items():
            yield ModelCase(arguments | {key: arguments[key] | {name: value * 1.001}})
    if "arrivals" in arguments:  # The same rates by class, but independent.
        model = case.model
        rates = np.split(model.rates, [len(model.demand)])
        demand_rates = dict(zip(model.demand, rates[0], strict=True))
        supply_rates = dict(zip(model.supply, rates[1], strict=True))
        yield ModelCase(arguments | {"arrivals": None, "demand_rates": demand_rates, "supply_rates": supply_rates})


def assert_all_differ(case, others):
    for other in others:
        assert other.model != case.model, other
        assert not other.model.has_fingerprint(case.model.fingerprint), other
        assert model_digest(other.model) != model_digest(case.model), other


@invariant(any_market, effort=0.3)
def test_every_field_of_a_market_counts(case, rng):
    assert_all_differ(case, changed_markets(case))
    first, *others = markets_with_one_rush(case)
    assert_all_differ(first, others)


@invariant(slotted_model, effort=0.3)
def test_every_field_of_a_model_counts(case, rng):
    assert_all_differ(case, changed_models(case))


@invariant(any_market, effort=0.1)
def test_labels_do_not_count(case, rng):
    labels = {"name": "other", "unit": "hour", "log": {"day_first": True}}
    assert from_document(to_document(case.model) | labels) == case.model


@invariant(any_case, effort=0.5)
def test_saving_and_loading_keeps_a_model_equal(case, rng):
    model = case.model
    as_in_an_agent_file = from_document(json.loads(to_json(to_document(model))))
    copies = [pickle.loads(pickle.dumps(model)), as_in_an_agent_file]
    with tempfile.TemporaryDirectory() as folder:
        for name in "model.toml", "model.json":
            gm.save_model(model, Path(folder, name))
            copies.append(gm.load_model(Path(folder, name)))
    for copy in copies:
        assert copy == model
        assert hash(copy) == hash(model)
        assert copy.fingerprint == model.fingerprint
