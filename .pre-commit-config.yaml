# The tools come from your development environment; CONTRIBUTING.md has the commands.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: layers
        name: imports point down the layers
        entry: lint-imports
        language: system
        files: ^qfid_plugin/
        pass_filenames: false
