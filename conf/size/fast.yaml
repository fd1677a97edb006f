# @package _global_
# The whole study with preset=fast in place of the paper's two networks. docs/study.md estimates its time.
defaults:
  - /preset/fast

scoring:
  batch_size: 500

size:
  name: fast
  note: with preset=fast
  sweeps:
    main_table: {model: null}
    baselines: {model: null}
    partitions: {model: null}

report:
  table_per: []
