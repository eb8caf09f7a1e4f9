site_name: torchadmm
theme: readthedocs
nav:
  - index.md
  - Tutorials:
      - tutorial-layer.md
      - tutorial-solver.md
      - tutorial-network.md
  - How to:
      - solving.md
      - choosing.md
      - layers.md
      - gradients.md
      - exporting.md
      - training.md
      - images.md
      - images-python.md
      - programs.md
      - extending.md
      - coming-from.md
      - examples.md
  - Reference:
      - convergence.md
      - files.md
      - prior.md
      - benchmarks.md
      - compatibility.md
      - architecture.md
      - api.md
  - Theory:
      - algorithms.md
      - errata.md
validation:
  anchors: warn
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_source: false
