site_name: mads_tgp_jax
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - engineer.md
  - laboratory.md
  - researcher.md
  - optimizing.md
  - designs.md
  - goals.md
  - calibration.md
  - catalogues.md
  - problem-files.md
  - simulators.md
  - from-nomad.md
  - surrogate.md
  - priors.md
  - likelihoods.md
  - training.md
  - comparing.md
  - sweeps.md
  - reliability.md
  - from-tgp.md
  - pictures.md
  - method.md
  - glossary.md
  - benchmarks.md
  - surrogate-benchmarks.md
  - paper.md
  - limits.md
  - changelog.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options:
              returns_named_value: false
              returns_multiple_items: false
              warn_unknown_params: false  # Classes describe their constructors' arguments.
              warn_missing_types: false
