site_name: batcore
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from the network.
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., plugins]
          options:
            docstring_style: numpy
            # The signatures hold the types, and one entry may describe several arguments.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_", "!^(plot|plugin|testing)$"]
nav:
  - index.md
  - tutorial.md
  - Models:
      - models.md
      - likelihoods.md
      - searches.md
      - compiler.md
  - Results:
      - numbers.md
      - not-converged.md
      - comparison.md
      - checks.md
      - plots.md
  - Engines:
      - choosing.md
      - engines.md
      - long-runs.md
      - slow-likelihoods.md
      - performance.md
      - plugins.md
  - Files and the command:
      - files.md
      - formats.md
      - command.md
      - other-chains.md
      - from-emcee.md
      - from-minuit.md
      - from-cpp-bat.md
  - architecture.md
  - reference.md
