# .ci/run runs these same hooks. They use the tools of the active environment, so nothing is fetched.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check .
        <<: &whole_project {language: system, pass_filenames: false, always_run: true}
      - id: ruff-format
        name: ruff format
        entry: ruff format --check .
        <<: *whole_project
      - id: mypy
        name: mypy
        entry: mypy
        <<: *whole_project
      - id: lint-imports
        name: import rules
        entry: lint-imports
        <<: *whole_project
      - id: reference
        name: generated reference
        entry: python scripts/write_reference.py --check
        <<: *whole_project
      - id: site
        name: site and its links
        entry: mkdocs build
        <<: *whole_project
