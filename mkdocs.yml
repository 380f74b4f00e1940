site_name: bellmanjax
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
nav:
  - index.md
  - models.md
  - fitting.md
  - forecasting.md
  - components.md
  - regimes.md
  - many.md
  - storing.md
  - bayesian.md
  - methods.md
  - particles.md
  - failures.md
  - speed.md
  - studies.md
  - paper.md
  - migrating.md
  - reference.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
