# The settings of Vyas et al. (2018). They are facts about the paper, and do not follow the defaults in conf/.
default:
  data.crop_padding: 4
  data.flip: true
  split.method: random
  split.k: 5
  loss._target_: oodlo.method.losses.margin_entropy_loss
  loss.margin: 0.4
  loss.beta: 0.2
  loss.extra_outputs: 0
  loss.uses_left_out: true
  recipe.batch_size: 100
  recipe.learning_rate: 0.1
  recipe.final_learning_rate: 0.0001
  recipe.momentum: 0.9
  recipe.weight_decay: 0.0005
  module._target_: oodlo.LeaveOutModule
  optimizer._target_: torch.optim.SGD
  schedule._target_: oodlo.training.schedules.linear
  augmentation._target_: oodlo.data.augmentation.CropAndFlip
  turns.weight: 1
  selection.delta: 2
  trainer.max_epochs: 100
  selection.epsilon: 0.002
  selection.temperature: 1000
  selection.objective: entropy
  selection.score: softmax_entropy
  detector.epsilon: 0.002
  detector.temperature: 1000
  detector.objective: entropy
  detector.score: softmax_entropy

models:
  densenet_bc:
    model._target_: oodlo.networks.DenseNetBC
    model.depth: 100
    model.growth: 12
  wrn_28_10:
    model._target_: oodlo.networks.WideResNet
    model.depth: 28
    model.width: 10
    model.dropout: 0.3

# How each row of the paper differs from the default. With null, the key is absent.
variants:
  default: {}
  odin:
    loss._target_: oodlo.method.losses.cross_entropy_loss
    loss.margin: null
    loss.beta: null
    loss.uses_left_out: false
    split.method: plain
    split.k: 1
    detector.epsilon: tuned
    detector.temperature: tuned
    detector.objective: cross_entropy
    detector.score: softmax
  groups: {split.method: groups}
  extra_class:
    loss._target_: oodlo.method.losses.extra_class_loss
    loss.margin: null
    loss.beta: null
    loss.extra_outputs: 1
  max_entropy_diff:
    loss._target_: oodlo.method.losses.max_entropy_diff_loss
    loss.margin: null
    loss.beta: 0.2
  k=3: {split.k: 3}
  k=10: {split.k: 10}
  k=20: {split.k: 20}
  eps=0: {detector.epsilon: 0}
  eps=0.000313: {detector.epsilon: 0.000313}
  eps=0.000625: {detector.epsilon: 0.000625}
  eps=0.00125: {detector.epsilon: 0.00125}
  eps=0.003: {detector.epsilon: 0.003}
  T=1: {detector.temperature: 1}
  T=10: {detector.temperature: 10}
  T=100: {detector.temperature: 100}
  T=5000: {detector.temperature: 5000}
  softmax: {detector.score: softmax}
  entropy: {detector.score: entropy}
  softmax@1: {detector.score: softmax, detector.temperature: 1}
  entropy@1: {detector.score: entropy, detector.temperature: 1}

# The blocks of the paper's Table 2: each one's experiment, its heading, and the keys that it varies.
ablations:
  ablation_splits: [Number of splits, [split.k]]
  ablation_split_type: [Type of split, [split.method]]
  ablation_epsilon: [Perturbation, [detector.epsilon]]
  ablation_temperature: [Temperature, [detector.temperature]]
  ablation_loss: [Loss, [loss._target_]]
  ablation_score: [Score, [detector.score, detector.temperature]]

# AUROC under the open-set protocol, as later papers quote it.
open_set:
  data: [mnist, svhn, cifar10, cifar_plus10, cifar_plus50, tiny_imagenet]
  rows:
    OSRCI: [98.8, 91.0, 69.9, 83.8, 82.7, 58.6]
    C2AE: [98.9, 92.2, 89.5, 95.5, 93.7, 74.8]
    ARPL: [null, 95.3, 91.0, 97.1, 95.1, 78.2]
    MLS: [99.3, 97.1, 93.6, 97.9, 96.5, 83.0]
    ConOSR: [null, 99.1, 94.2, 98.1, 97.3, 80.9]
    SpHOR: [null, 99.1, 94.5, 98.2, 97.2, 84.1]

# Near and far AUROC under OpenOOD v1.5, from its paper (Zhang et al., 2023) and its leaderboard of July 2025.
# A run's `model` must have one of the listed values in each key of one of the `networks`.
leaderboard:
  openood_cifar10:
    - networks: &cifar
        - {_target_: [oodlo.networks.ResNet18], width: [64]}
      rows:
        MSP: [88.03, 90.73]
        fDBD: [90.4, 93.2]
        LogitNorm: [92.3, 96.7]
        RotPred: [92.7, 96.6]
        T2FNorm: [92.79, 96.98]
        RotPred + PixMix: [94.86, 98.18]
  openood_cifar100:
    - networks: *cifar
      rows:
        MSP: [80.27, 77.76]
        fDBD: [81.3, 79.9]
        RotPred: [76.4, 88.4]
        T2FNorm: [79.84, 82.73]
        Outlier Exposure: [88.30, 81.41]
  openood_imagenet200:
    - networks: # Trained from scratch. ImageNet's weights have seen the classes that are OOD here.
        - {architecture: [resnet18], weights: [null], size: [null, 224]}
      rows:
        MSP: [83.34, 90.13]
        SCALE: [84.84, 93.98]
        AdaSCALE-L: [85.73, 94.86]
  openood_imagenet:
    - networks:
        - {architecture: [resnet50.IMAGENET1K_V1, resnet50.tv_in1k], weights: [default], size: [null, 224]}
      rows:
        MSP: [76.02, 85.23]
        Energy: [75.89, 89.47]
        KNN: [71.10, 90.18]
        RMDS: [76.99, 86.38]
        ReAct: [77.38, 93.67]
        ASH: [78.17, 95.74]
        NCI: [78.69, 95.53]
        SCALE: [81.36, 96.53]
        AdaSCALE-A: [84.42, 97.27]
    - networks:
        - {architecture: [vit_b_16.IMAGENET1K_V1], weights: [default], size: [null, 224]}
      rows:
        MSP: [73.52, 86.04]
        RMDS++: [81.71, 92.99]
