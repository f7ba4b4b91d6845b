site_name: gridmtd
site_description: Plan moving target defence for power grids
use_directory_urls: false  # so that the site also opens from a folder
strict: true
validation:
  anchors: warn
  omitted_files: warn
exclude_docs: "*.py"
hooks: [docs/hooks.py]
theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from elsewhere
markdown_extensions: [pymdownx.superfences, tables, {toc: {permalink: true}}]
extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/hooks.py:RunTimeDocstrings]
            members: false
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3
nav:
  - Overview: index.md
  - Using it:
      - walkthrough.md
      - operation.md
      - commands.md
      - python.md
      - research.md
      - grids.md
      - formats.md
      - reference.md
  - Trusting it:
      - guarantee.md
      - attackers.md
      - theory.md
      - paper.md
      - limits.md
      - benchmarks.md
  - Changing it:
      - architecture.md
