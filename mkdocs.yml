site_name: qfid_plugin
theme:
  name: readthedocs
  highlightjs: true
nav:
  - index.md
  - noise-models.md
  - measures.md
  - methods.md
  - sampling.md
  - moments.md
  - measured-noise.md
  - qiskit-pulses.md
  - qiskit-circuits.md
  - openpulse.md
  - performance.md
  - limits.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            heading_level: 3
            filters: ["!^_"]
            # Functions that share arguments with fidsolve describe only their own.
            docstring_options: { warn_missing_types: false }
