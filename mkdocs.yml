site_name: afba-jax
use_directory_urls: false  # so that site/index.html works without a server

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started:
      - Overview: index.md
      - modelling.md
      - solving.md
      - default.md
      - Migrating: migrating.md
  - Guides:
      - cvxpy.md
      - imaging.md
      - equilibria.md
      - differentiation.md
      - learning.md
      - scaling.md
      - troubleshooting.md
  - Reference:
      - catalogue.md
      - operators.md
      - methods.md
      - performance.md
      - api.md
  - Internals:
      - architecture.md

exclude_docs: |
  *.py
  __pycache__/

validation:
  anchors: warn

markdown_extensions:
  - pymdownx.betterem:
      smart_enable: all  # the star of L*y starts no emphasis
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:  # Griffe does not see the `__init__` that Equinox generates
              warn_missing_types: false
              warn_unknown_params: false
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
