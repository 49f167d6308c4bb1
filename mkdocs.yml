site_name: pp_switching
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options:
              warnings: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - limits.md
  - Guides: [guides/outage.md, guides/overloads.md, guides/redispatch.md, guides/market.md, guides/ac.md]
  - Your own grid: [operator-files.md, files.md, pandapower.md, pypsa.md, command-line.md]
  - Reference:
      - options.md
      - results.md
      - congestion.md
      - splits.md
      - security.md
      - ac.md
      - operation.md
      - studies.md
      - figures.md
      - time-series.md
      - api.md
  - Background: [formulation.md, methods.md, benchmarks.md, comparison.md, paper.md, architecture.md]
