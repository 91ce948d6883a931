site_name: qfid_plugin
site_description: Fidelity distributions under coloured control noise, for QuTiP and Qiskit
# Plain file names, so that the built manual also opens without a server.
use_directory_urls: false
theme:
  name: material
  font: false  # The reader's own fonts: no page fetches anything from elsewhere.
  icon:
    logo: material/chart-bell-curve
  favicon: assets/favicon.svg
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - navigation.top
    - search.highlight
    - toc.follow
    - toc.integrate
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: custom
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: custom
      toggle: { icon: material/weather-sunny, name: Switch to light mode }
extra_css:
  - assets/manual.css

nav:
  - Start:
      - Overview: index.md
      - installation.md
      - limits.md
      - compatibility.md
      - references.md
  - Guide:
      - noise-models.md
      - measured-noise.md
      - measures.md
      - results.md
      - observables.md
      - channels.md
      - sequences.md
      - experiments.md
      - recipes.md
      - pulse-design.md
      - methods.md
      - sampling.md
      - moments.md
      - performance.md
  - Qiskit:
      - qiskit-circuits.md
      - wide-circuits.md
      - circuit-observables.md
      - simulator.md
      - qiskit-pulses.md
      - openpulse.md
  - Tutorials: []  # docs/hooks/repository_pages.py lists the notebooks here.
  - Reference:  # docs/hooks/reference_pages.py adds a page for each public name.
      - api.md
  - Develop:
      - extending.md
      - contributing.md
      - architecture.md

exclude_docs: hooks/
watch: [CONTRIBUTING.md, qfid_plugin, tutorials]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/hooks/equations.py
  - docs/hooks/reference_pages.py
  - docs/hooks/repository_pages.py
markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 2 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 1
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            line_length: 72
            merge_init_into_class: true
            inherited_members: true
            extensions: [griffe_inherited_docstrings]
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            # Functions that share arguments with fidsolve describe only their own.
            docstring_options: { warn_missing_types: false }
