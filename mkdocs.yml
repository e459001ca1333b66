# `make docs` builds this into site/. The navigation is the README's table of pages: see docs/tools/hooks.py.
site_name: qcdstream
strict: true
use_directory_urls: false  # so that the pages open from a disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/tools/hooks.py]

validation:
  nav:
    omitted_files: info
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false  # the fonts would come from another host
  features: [content.code.copy, navigation.footer]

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
            extensions: [docs/tools/docstrings.py]
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            members: false
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
