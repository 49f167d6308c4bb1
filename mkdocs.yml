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
  - Start: [pandapower.md, pypsa.md, files.md, command-line.md]
  - One run: [options.md, results.md, prices.md]
  - Market: [studies.md, figures.md, paper.md]
  - Operation: [congestion.md, splits.md, ac.md, security.md, operation.md, time-series.md, long-runs.md]
  - How it works: [formulation.md, methods.md, benchmarks.md]
  - Reference: [api.md, limits.md, architecture.md]
