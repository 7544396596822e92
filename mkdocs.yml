site_name: jaxsvi
site_description: Stochastic variational inequalities in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The records are dataclasses made at run time, which a static reading cannot see.
            force_inspection: true
            extensions: [docs/_doctests.py]
            merge_init_into_class: true
            docstring_options: { warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            filters: ["!^_"]
exclude_docs: '*.py'
nav:
  - Start here: index.md
  - Guide:
      - Stating a problem: problems.md
      - Feasible sets: sets.md
      - Solving, with error bars: solving.md
      - Decisions under risk: risk.md
      - How solve works: algorithm.md
      - Choosing a method: methods.md
      - Testing a method: study.md
      - Derivatives: derivatives.md
      - Training with a layer: training.md
      - Learning through an equilibrium: examples.md
      - Inside a larger program: layers.md
      - Scale: scale.md
  - Files and the command:
      - The command: command.md
      - Problem files: files.md
      - Results: results.md
  - Applications:
      - Models: models.md
      - Traffic: traffic.md
  - Evidence:
      - Performance: performance.md
      - The paper: paper.md
  - API reference: api.md
