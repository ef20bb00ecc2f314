site_name: htsdl
use_directory_urls: false  # so that the pages open from disk
hooks: [scripts/site_hooks.py]

theme:
  name: material
  font: false  # nothing is fetched from elsewhere
  features: [content.code.copy, navigation.footer]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides: [guides/planner.md, guides/researcher.md]
  - Input and output: [data.md, commands.md, explaining.md, state-space.md, report.md, scaling.md]
  - Methods: [forecasting.md, intervals.md, clustering.md, soft-dtw.md, reconciliation.md, temporal.md, training.md]
  - Benchmarks:
      - benchmarks/README.md
      - benchmarks/forecasts.md
      - benchmarks/networks.md
      - benchmarks/clustering.md
      - benchmarks/components.md
      - benchmarks/papers.md
  - Reference:
      - reference/pipeline.md
      - reference/data.md
      - reference/formats.md
      - reference/commands.md
      - reference/clustering.md
      - reference/soft-dtw.md
      - reference/forecasting.md
      - reference/reconciliation.md
      - reference/lightning.md
      - reference/metrics.md
      - reference/state-space.md
      - reference/experiments.md
  - glossary.md
  - architecture.md
  - compatibility.md
