site_name: jaxbd
theme:
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - index.md
  - Tasks: [fit.md, fossils.md, epidemics.md, sequences.md, compare.md, diversity.md, traits.md, checks.md, ess.md, simulation.md]
  - Your own model: [sampling.md, priors.md, smooth.md, estimation.md, snyder.md, abc.md, calibration.md, devices.md]
  - Reference: [density.md, trees.md, tables.md, api.md, names.md, limits.md, citing.md]
  - Evidence: [validation.md, published.md, studies.md, benchmarks.md]
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "!^(audit|check_rates|log_prob_and_doubt|normalisation|process_message|require)$"]
