# `make docs` builds the site with Zensical, which reads this file.
site_name: oodlo
site_description: A Lightning and Hydra framework for experiments on out-of-distribution detection
use_directory_urls: false

theme:
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Research: [results.md, published.md, method.md, sweeps.md, report.md, study.md, training-on.md, open-set.md, imagenet.md, from-scratch.md]
  - Your own images: [fit.md, own-data.md, pretrained.md, zero-shot.md, defects.md, deploy.md]
  - How to:
      - how-to/paper.md
      - how-to/library.md
      - how-to/cluster.md
      - how-to/checkpoint.md
      - how-to/recipe.md
      - how-to/detector.md
      - how-to/loss.md
      - how-to/training-step.md
      - how-to/network.md
      - how-to/data-set.md
      - how-to/onnx.md
      - how-to/serve.md
  - Reference: [configuration.md, keys.md, detectors.md, data.md, python.md, api.md, components.md, files.md, speed.md, limits.md, development.md]
