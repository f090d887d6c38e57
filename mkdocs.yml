site_name: patchtt
site_description: Adaptive patching for tensor trains, as a plugin for quimb
use_directory_urls: false  # The site can then be read from a folder, without a server.

nav:
  - Home: index.md
  - Start here:
      - concepts.md
      - tolerances.md
      - patching.md
  - Guides:
      - interpolation.md
      - formulas.md
      - operations.md
      - transforms.md
      - calculus.md
      - equations.md
      - eigenvalues.md
      - evolution.md
      - applications.md
      - quimb.md
      - parallel.md
      - files.md
  - Reference:
      - api.md
      - docstrings.md
      - algorithms.md
      - benchmarks.md
      - changelog.md
      - architecture.md

# Under --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: |
  /*.py
  __pycache__/
hooks:
  - docs/mkdocs_hooks.py
watch:
  - README.md
  - src

theme:
  name: material
  font: false  # No page loads anything from another host.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - site.css

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors are then those of the plain Markdown on a code host.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
