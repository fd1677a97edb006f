# @package _global_
# `paper` at CPU size.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: >-
        main_table_cpu,
        partitions_cpu,
        ablation_splits_cpu,
        ablation_split_type_cpu,
        ablation_epsilon_cpu,
        ablation_temperature_cpu,
        ablation_loss_cpu,
        ablation_score_cpu,
        histogram_loss_cpu,
        histogram_odin_cpu,
        baselines_cpu
