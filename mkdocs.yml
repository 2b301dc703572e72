site_name: iarqp_con
site_description: Local minimisation of smooth nonconvex objectives over convex sets
use_directory_urls: false  # the site then opens from the disk, with no server
hooks: [scripts/site_hooks.py]
watch: [iarqp_con, examples]

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
      - Examples: examples.md
  - Stating a problem:
      - scipy.md
      - cvxpy.md
      - pyomo.md
      - names.md
      - convexity.md
      - projection.md
  - Objectives:
      - objectives.md
      - jax.md
      - pytorch.md
      - noise.md
      - sums.md
  - Tasks:
      - fitting.md
      - estimates.md
      - minima.md
      - again.md
      - layers.md
      - running.md
      - troubleshooting.md
  - Reference:
      - reference.md
      - options.md
      - certificate.md
      - method.md
      - performance.md
      - contributing.md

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
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
