# @package _global_
# The paper's six ablations. They end in tables/ablations.*, which is its Table 2.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      experiment: ablation_splits,ablation_split_type,ablation_epsilon,ablation_temperature,ablation_loss,ablation_score
