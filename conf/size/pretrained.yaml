# @package _global_
# The ablations on strong networks that a CPU manages: heads on a frozen backbone, over three seeds.
defaults:
  - override /model: efficientnet_lite0
  - override /trunk: frozen

model:
  size: 128

ood:
  test: [cifar10]

detector:
  epsilon: 0.0 # The perturbation passes through the backbone for each head, so only its own ablation has it.

forecast:
  enabled: false

calibration:
  folds: 0

scoring:
  max_images: 4000

size:
  name: pretrained
  note: on a pretrained backbone
  sweeps:
    ablation_splits: {split.seed: "0,1,2"}
    ablation_split_type: {split: "random,groups,plain", split.seed: "0,1,2"}
    ablation_epsilon: {scoring.max_images: 200, split.seed: "0,1,2"}
    ablation_temperature: {split.seed: "0,1,2"}
    ablation_loss: {loss: "extra_class,max_entropy_diff,margin_entropy,margin_each,uniform", split.seed: "0,1,2"}
    ablation_score: {split.seed: "0,1,2"}
    paper:
      experiment: ablation_splits,ablation_split_type,ablation_epsilon,ablation_temperature,ablation_loss,ablation_score
