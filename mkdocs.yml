site_name: rollwatch
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__
theme:
  name: material
  # Or every page would ask Google for fonts.
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - runbook.md
  - tutorial.md
  - Guides:
      - guides/sources.md
      - guides/logs.md
      - guides/rollouts.md
      - guides/slices.md
      - guides/backtest.md
      - guides/memory.md
      - guides/labels.md
      - guides/after-release.md
      - guides/tuning.md
      - guides/links.md
      - guides/deploying.md
      - guides/retention.md
      - guides/airflow.md
      - guides/kubeflow.md
      - guides/dvc.md
      - guides/notebooks.md
      - guides/audit.md
      - guides/extending.md
  - Concepts:
      - concepts/overview.md
      - concepts/glossary.md
  - methods.md
  - Reference:
      - reference/settings.md
      - reference/research-settings.md
      - reference/commands.md
      - reference/routes.md
      - reference/data.md
      - reference/sources.md
      - reference/classes.md
      - reference/meanings.md
      - reference/rules.md
      - reference/explanations.md
      - reference/api.md
      - reference/controllers.md
      - reference/console.md
      - reference/pipeline.md
      - reference/gates.md
      - reference/dags.md
      - reference/models.md
      - reference/detectors.md
      - reference/evaluation.md
      - reference/performance.md
      - reference/compatibility.md
