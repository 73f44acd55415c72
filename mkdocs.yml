site_name: ctbade_tune
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - index.md
  - tutorial.md
  - How to tune: [spaces.md, scripts.md, recipes.md, optuna.md, workers.md, studies.md, learning.md, objectives.md, mlflow.md]
  - How to classify: [classifier.md, targets.md, trainer.md, backbones.md, gpu.md, images.md, evaluation.md, deployment.md, datasets.md]
  - Reference: [api.md, command.md, algorithms.md, files.md, upgrading.md, contributing.md]
  - Evidence: [results.md, paper.md]
