# The quick checks of .ci/run, with the same tools: pre-commit install
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ./run ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ./run ruff format
        language: system
        types: [python]
      - id: imports
        name: import rules
        entry: ./run lint-imports
        language: system
        files: ^sdf_at/
        pass_filenames: false
