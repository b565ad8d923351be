site_name: saemkit
use_directory_urls: false  # So that the site also opens from a folder.
theme:
  name: readthedocs
  highlightjs: false  # It would come from the web.
extra_css: [site.css]
markdown_extensions:
  - codehilite: {noclasses: true, guess_lang: false, pygments_style: friendly}
hooks: [scripts/site_pages.py]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Using it:
      [workbench.md, course.md, guide.md, data.md, models.md, dosing.md, occasions.md, censoring.md,
       diagnostics.md, resampling.md, bayesian.md, files.md]
  - Coming from elsewhere: [nonmem-monolix.md, saemix.md]
  - Reference: [api.md, methods.md, validation.md, performance.md]
  - Working on it: [contributing.md, architecture.md]
