# The hooks run the tools that `make lint` installs in .venv, so their versions are those of the tests.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        pass_filenames: false
        files: '\.py$|^pyproject\.toml$'
