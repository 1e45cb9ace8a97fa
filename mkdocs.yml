site_name: jaxade
site_description: Differentiable light transport in anisotropic scattering media, in JAX
use_directory_urls: false # so that site/index.html also opens without a server
hooks: [docs/_site/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [_site/style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  icon:
    logo: material/blur
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: deep purple
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: deep purple
      toggle: { icon: material/weather-sunny, name: Switch to light }

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_", "!^conditions$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: README.md
  - Tutorials:
      - tutorials/signals.md
      - tutorials/counts.md
      - tutorials/layers.md
  - Guide:
      - api.md
      - validity.md
      - radiative.md
      - fitting.md
      - montecarlo.md
      - sweeps.md
      - ml.md
  - Background:
      - theory.md
      - accuracy.md
      - performance.md
      - paper.md
      - authors.md
      - stores.md
  - Reference:
      - reference/media.md
      - reference/coefficients.md
      - reference/signals.md
      - reference/fitting.md
      - reference/tools.md
  - Contributing: CONTRIBUTING.md
