site_name: batcore
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from the network.
  highlightjs: false
extra_css: [style.css]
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
  - Learning:
      - install.md
      - tutorial.md
      - from-emcee.md
      - from-minuit.md
      - from-pymc.md
      - from-pyhf.md
      - from-cpp-bat.md
  - Doing:
      - models.md
      - likelihoods.md
      - choosing.md
      - not-converged.md
      - comparison.md
      - checks.md
      - searches.md
      - ensembles.md
      - double-beta.md
      - plots.md
      - files.md
      - other-chains.md
      - long-runs.md
      - slow-likelihoods.md
      - plugins.md
  - Understanding:
      - numbers.md
      - methods.md
      - compiler.md
      - performance.md
      - architecture.md
  - Looking up:
      - command.md
      - engines.md
      - formats.md
      - glossary.md
      - reference.md
