# @package _global_
# Every table and figure of the paper, and the baselines.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: >-
        main_table,
        partitions,
        ablation_splits,
        ablation_split_type,
        ablation_epsilon,
        ablation_temperature,
        ablation_loss,
        ablation_score,
        histogram_loss,
        histogram_odin,
        baselines
