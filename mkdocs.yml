# For Zensical, which reads the pages that scripts/site_pages.py has gathered.
site_name: saemkit
site_description: Nonlinear mixed-effects models, fitted quickly and exactly by SAEM
docs_dir: build/pages
use_directory_urls: false  # So that the pages also open from a folder.
theme:
  variant: classic
  font: false  # It would come from the web.
  icon: {logo: material/chart-bell-curve}
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      toggle: {icon: material/weather-sunny, name: Light}
extra_css: [assets/site.css]
markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., widgets]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            show_symbol_type_heading: true
            separate_signature: true
            line_length: 88
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Start: [Overview: index.md, tutorial.md, workbench.md, course.md]
  - Tasks:
      [data.md, models.md, dosing.md, guide.md, diagnostics.md, building.md, choosing.md,
       occasions.md, censoring.md, outcomes.md, events.md, series.md, classes.md, constraints.md,
       priors.md, resampling.md, bayesian.md, reports.md, files.md]
  - From other tools: [nonmem-monolix.md, saemix.md]
  - Methods: [methods.md, validation.md, performance.md]
  - API: [api.md, api-plots.md, api-library.md, api-priors.md, api-datasets.md, api-widgets.md, api-reports.md]
  - Development: [contributing.md, architecture.md, source.md]
