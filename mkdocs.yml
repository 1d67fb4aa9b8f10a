site_name: drss-dl
site_description: Certify the training samples that no covered shift of the data will ever need
strict: true
use_directory_urls: false  # so that the site also opens from the disk
hooks: [tools/site_hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # nothing is fetched from other hosts
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the callbacks' signatures are completed on import
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Home: index.md
  - Start:
      - When it pays: when-it-pays.md
      - Images: notebooks/images.md
      - Text: notebooks/text.md
      - Your own loop: notebooks/callback.md
      - Glossary: glossary.md
      - Limits: limits.md
  - Guides:
      - runs.md
      - tables.md
      - text.md
      - images.md
      - callback.md
      - shifts.md
      - serving.md
      - suspects.md
      - refit.md
      - updates.md
      - regression.md
      - large-data.md
      - api.md
      - notebooks/shift.md
      - notebooks/month.md
  - Reference:
      - reference.md
      - settings.md
      - details.md
      - CHANGELOG.md
  - Measurements:
      - rates.md
      - benchmarks.md
      - reproduction.md
  - Proofs:
      - proofs/README.md
      - proofs/closed-forms.md
      - proofs/level-set.md
      - proofs/regression.md
      - proofs/group.md
      - proofs/many-groups.md
      - proofs/blocks.md
      - proofs/pairs.md
      - proofs/response.md
      - proofs/absorption.md
      - proofs/optima.md
      - proofs/merging.md
      - proofs/kernels.md
      - proofs/guard.md
      - proofs/renewal.md
      - proofs/assurance.md
      - proofs/features.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
      - own-shift.md
