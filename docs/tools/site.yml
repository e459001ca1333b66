# Zensical's settings. site.py adds the navigation, and the paths from which the API pages are read.
site_name: qcdstream
use_directory_urls: false  # so that the pages open from a disk

theme:
  font: false  # the fonts would come from another host
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - attr_list
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  search: {}
  mkdocstrings:
    handlers:
      python:
        options:
          docstring_style: numpy
          docstring_options: {warn_unknown_params: false, warn_missing_types: false}
          docstring_section_style: list
          members: false
          separate_signature: true
          show_bases: false
          show_root_heading: true
          show_root_full_path: false
          show_source: false
