# The tools come from `make install`, so the hooks use the versions in the lock file.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: ruff
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: .venv/bin/mypy
        language: system
        types: [python]
        pass_filenames: false
      - id: import-order
        name: import order
        entry: .venv/bin/lint-imports
        language: system
        types: [python]
        pass_filenames: false
