site_name: jaxterm
site_description: Exact estimation of affine term structure models in JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/api.py]
watch: [jaxterm]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # read the source, and never import it
            extensions: [docs/api.py:Reference]
            docstring_style: null
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - For economists: economist.md
      - For researchers: researcher.md
  - Data and models:
      - data.md
      - models.md
      - transitions.md
      - defaults.md
      - term-premia.md
      - inflation.md
      - lower-bound.md
  - Estimating:
      - estimators.md
      - sampling.md
      - hard-cases.md
      - evidence.md
      - information.md
      - speed.md
  - Using a fit:
      - results.md
      - forecasts.md
      - scenarios.md
      - storage.md
  - Research:
      - method.md
      - core.md
      - likelihoods.md
      - derivatives.md
      - studies.md
      - custom-models.md
      - own-parts.md
      - custom-estimators.md
  - Reference:
      - command-line.md
      - interface.md
      - API:
          - reference/data.md
          - reference/models.md
          - reference/priors.md
          - reference/estimators.md
          - reference/results.md
          - reference/plot.md
          - reference/core.md
          - reference/studies.md
          - reference/errors.md
  - The project:
      - accuracy.md
      - benchmarks.md
      - Experiments:
          - experiments.md
          - papers/samplers.md
          - papers/multifactor-cir.md
          - papers/near-unit-root.md
          - papers/euler-gibbs.md
          - papers/bayes-factors.md
          - papers/particle-likelihood.md
          - papers/boundary-study.md
      - architecture.md
