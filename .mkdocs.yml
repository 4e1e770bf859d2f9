site_name: drmcvx
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.footer, content.code.copy]
extra_css: [site.css]
markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - linebreaks:LineBreaks
  - mathml:MathML
  - notebooks:Notebooks
watch: [docs/course]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [.ci/defaults.py]
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start here: index.md
  - Questions: [groups.md, percentile.md, batches.md, basis.md, sample-size.md, cross-checking.md, certificate.md]
  - Recipes: recipes.md
  - A short course:
      - course/1-dual-likelihood.md
      - course/2-hypotheses.md
      - course/3-power.md
      - course/4-cross-checking.md
  - Options:
      - input.md
      - sampling.md
      - hypotheses.md
      - pairwise.md
      - nonlinear.md
      - empirical.md
      - quantities.md
      - resampling.md
      - distributions.md
      - checking.md
      - comparison.md
      - plots.md
      - power.md
      - simulation.md
      - verify.md
  - Look up: [glossary.md, notes.md, cli.md, limits.md, drmdel.md, changelog.md]
  - API reference:
      - api.md
      - api/model.md
      - api/fit.md
      - api/results.md
      - api/planning.md
      - api/simulation.md
      - api/plots.md
      - api/testing.md
      - api/errors.md
  - Method: [formulation.md, engines.md, paper.md, architecture.md]
  - Evidence: [levels.md, performance.md, studies.md]
