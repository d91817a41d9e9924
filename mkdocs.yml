site_name: sdf-at
site_description: Adversarial training and robustness evaluation with SuperDeepFool
site_dir: build/site
strict: true
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn}
theme:
  name: material
  font: false # The pages then need no other site.
  features: [content.code.copy, navigation.sections]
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
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            merge_init_into_class: true
            separate_signature: true
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - Tutorials: [tutorials/paper.md, tutorials/own-model.md, tutorials/own-method.md]
  - Tasks:
      - training.md
      - evaluation.md
      - python.md
      - comparing.md
      - extending.md
      - wandb.md
      - distributed.md
  - Reference: [data.md, models.md, attacks.md, reference.md, api.md, results.md, architecture.md]
