PYTHON ?= python3
BIN := .venv/bin
# Python compiles the few modules that get used, which is much quicker than pip compiling them all.
PIP := -m pip install --quiet --no-compile --constraint constraints.txt
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python $(PIP)
# Every public name has an example, so these are the files that define one. Their docstrings need Returns and Raises.
PUBLIC_FILES = $(shell grep -rl --include='*.py' '>>> ' gym_matching baselines agents)
DOCSTRING_RULES := D101,D103,DOC102,DOC201,DOC202,DOC501
PYTEST := $(BIN)/pytest --numprocesses 2 --dist worksteal
INSTALLED := build/installed
EXAMPLES := train_tianshou train_torchrl train_torch_ppo train_recurrent_ppo train_rllib record_minari

.PHONY: demo lint test test-slow docs optima bounds speed ecosystem

demo: .venv/.core
	$(BIN)/gym-matching benchmark NN

# mypy and import-linter read a tree of links, in which baselines/ and agents/ stand where an install puts them.
lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff check --preview --select $(DOCSTRING_RULES) $(PUBLIC_FILES)
	$(BIN)/ruff format --check .
	rm -rf $(INSTALLED) && mkdir -p $(INSTALLED)/gym_matching
	cd $(INSTALLED)/gym_matching && ln -s ../../../gym_matching/* ../../../baselines ../../../agents .
	$(BIN)/mypy
	cd $(INSTALLED) && ../../$(BIN)/lint-imports --no-cache ../../pyproject.toml

test: lint
	$(PYTEST) -m "not slow"

test-slow: .venv/.all
	$(PYTEST) -m slow

docs: .venv/.all
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs build/docs

optima: .venv/.core
	$(BIN)/python -m gym_matching.exact.optima

bounds: .venv/.core
	$(BIN)/python -m gym_matching.relaxations.precompute

speed: .venv/.all
	$(INSTALL) --editable '.[bench]'
	$(BIN)/python benchmarks/speed.py

# The libraries cap Gymnasium's version, so they get an environment of their own. STEPS=2000 makes the runs brief.
ecosystem: .venv-ecosystem/.all
	printf '%s\n' $(EXAMPLES) | xargs -P 2 -I {} .venv-ecosystem/bin/python examples/{}.py $(STEPS) $(STEPS)

.venv-ecosystem/.all: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-ecosystem
	.venv-ecosystem/bin/python $(PIP) --editable '.[agents,ecosystem]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.all: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[agents,cluster,dev,docs]'
	touch $@ .venv/.core
