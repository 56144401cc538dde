site_name: sarscore
site_description: Spatial and network autoregression in PyTorch
strict: true
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/

# The site loads nothing from outside: this theme carries its fonts, and Pygments colours the code.
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [assets/style.css]

markdown_extensions:
  - toc: {permalink: "#"}
  - pymdownx.highlight: {guess_lang: false}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/api/live_options.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: table
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 100
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false

validation:
  nav:
    omitted_files: warn
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Recipes: recipes.md
      - The method: method.md
      - From other packages: migrating.md
  - Manual:
      - Input: input.md
      - Formulas and matching: formulas.md
      - Models: models.md
      - Panels: panels.md
      - Regimes and case weights: regimes.md
      - Missing values and absorbed effects: incomplete.md
      - Estimators: estimators.md
      - Inference: inference.md
      - Impacts and intervals: impacts.md
      - Prediction: prediction.md
      - Reporting: reporting.md
      - Command line: cli.md
      - Across machines: distributed.md
      - Performance: performance.md
  - Research:
      - Training: training.md
      - Extending: extending.md
      - Simulation: simulation.md
      - Diagnostics: diagnostics.md
      - Validation: validation.md
  - Reference:
      - Fitting: api/fitting.md
      - Data and weights: api/data.md
      - Results: api/results.md
      - Modules: api/models.md
      - The training loop: api/training.md
      - Simulation and forms: api/simulation.md
