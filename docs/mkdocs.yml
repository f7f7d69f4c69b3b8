# docs/build_site.py supplies the folders, and adds the tutorials to the menu.
site_name: gtorch
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.indexes, navigation.footer, content.code.copy]
extra_css: [docs/site.css]
markdown_extensions: [tables, pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation:
  anchors: warn
  unrecognized_links: warn
not_in_nav: protocols/template/README.md
nav:
  - Start: README.md
  - Analysing:
      - docs/data.md
      - docs/prevalence.md
      - docs/models.md
      - docs/results.md
      - docs/clusters.md
      - docs/infections.md
  - Planning and extending:
      - docs/planning.md
      - docs/protocols.md
      - docs/new-methods.md
      - docs/other-models.md
      - docs/selective.md
  - How it works:
      - docs/methods.md
      - docs/working.md
      - docs/coverage.md
      - docs/speed.md
      - docs/limits.md
  - Reference:
      - docs/command-line.md
      - docs/api.md
      - docs/from-r.md
      - docs/upgrading.md
      - docs/contributing.md
