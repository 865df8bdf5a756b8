site_name: jaxrel
theme: { name: readthedocs, highlightjs: false }
use_directory_urls: false
strict: true
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
exclude_docs: "/*.py"
hooks: [docs/site_files.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { warnings: false }
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - jaxrel: index.md
  - Tutorials:
      - Compare your own algorithm: tutorial-comparison.md
      - A structure: tutorial-structure.md
      - A parts list: tutorial-parts.md
  - Optimisation:
      - optimisation.md
      - pareto.md
      - algorithms.md
      - own-algorithm.md
      - loops-and-sweeps.md
      - studies.md
      - catalogue.md
  - Reliability:
      - structural.md
      - variables.md
      - evidence-and-sensitivity.md
      - design.md
      - systems.md
      - repair.md
  - Your own work:
      - files.md
      - tables.md
      - fault-trees.md
      - black-boxes.md
      - devices.md
      - troubleshooting.md
  - Evidence:
      - papers.md
      - performance.md
      - bibliography.md
  - Reference:
      - api.md
      - architecture.md
      - contributing.md
