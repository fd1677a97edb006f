defaults:
  - _self_
  - data: digits
  - optional ood: ${data}
  - optimizer: sgd
  - schedule: linear
  - augmentation: crop_flip
  - model: small
  - loss: margin_entropy
  - split: random
  - trunk: trained
  - turns: none
  - detector: paper
  - shifted: none
  - logger: local
  - experiment: null
  - size: full
  - optional budget: ${size}/${data}
  - optional per_data: ${experiment}/${data}
  - optional per_detector: ${experiment}/${detector}
  - optional per_row: ${experiment}/${data}/${detector}
  - preset: none
  - override hydra/job_logging: oodlo
  - override hydra/hydra_logging: none

# --- oodlo run, train, evaluate and export ---
name: null # The run's label in tables, legends, `status` and W&B. Changing it computes nothing.
ensemble: null # A stored run's name or its ensemble's folder. That run's config then counts, under any further overrides.
seed: 0 # For the initial weights, the batches, the augmentation and dropout.
member: all # Or one member's number, from 0.
changed_code: stop # If your own training code has changed since an ensemble was trained: stop, retrain or reuse.
epoch_factor: 1 # Train this many times trainer.max_epochs, whatever sets that.

ood:
  validation: null # The set on which epochs are chosen. With null, each member uses its left-out classes.
  test: [uniform, gaussian] # With validation=isun, isun_rest is what selection.max_ood_images leaves of it.
  sets: {} # Your own, all of which are tested: +ood.sets.NAME=PATH.
  from_data: true # Also test on the OOD sets that come with the data.
  cut_frame: false # Cut the black frame off tin_crop and lsun_crop.
  noise_images: null # The size of uniform, gaussian and blank. With null, 10,000.
  groups: {} # Means to report besides the overall one: ood.groups.near=[cifar100].

shifted: # Labelled images of the known classes under covariate shift.
  sets: {} # +shifted.sets.NAME=PATH
  corruptions: [] # Of the test images: blur, noise, jpeg, brightness.

metrics: {} # Your own: +metrics.NAME._target_=mine.metric

trunk:
  # With a number, the K networks are heads on one trunk, and each has that many last stages to itself.
  branch_depth: null
  frozen: null # See trunk=frozen.

recipe:
  batch_size: 100 # ID images in a step, over all devices together.
  ood_batch_size: null # With null, in proportion to the data: 25 for K = 5.
  learning_rate: 0.1
  final_learning_rate: 0.0001 # Where the schedule ends. Unless you type it, a thousandth of any rate below this.
  momentum: 0.9 # For optimisers that have one.
  weight_decay: 0.0005
  backbone_factor: null # Pretrained weights learn at this share of the rate.
  min_epoch_images: null # An epoch passes over a small training set until it has seen this many images.
  min_epoch_steps: null # On a small training set, a batch that was not typed shrinks to give an epoch so many steps.
  logit_norm: null # LogitNorm's temperature, such as 0.04. The loss then sees logits of one length.
  feature_norm: null # T2FNorm's temperature, such as 0.1. The final layer then trains on features of one length.
  average_decay: null # Such as 0.998. A moving average of the weights is then validated and kept.

# Examples of what to reject. They join the left-out images of every head, and are never tested on.
outliers:
  path: null # A folder, an image list or an .npz file.
  batch_size: null # In a step. With null, 10.

# A network that is trained already, to evaluate in place of members or to train on from. `model` names its architecture.
checkpoint:
  path: null # A state dict or a safetensors file, or a list of them. Or default or odin, for a published classifier.
  ensemble: null # In place of `path`, a stored run's name or folder. Its model counts, and its members of the same seed.
  train: false # Train on from it. Unless you type them, 100 epochs become 10, and a rate of 0.1 or more a hundredth of it.
  mean: null # The normalisation that it was trained with, for pixels in [0, 1].
  deviation: null
  classes: null # The class of each logit, if they are not in the data's order. Or alphabetical, as torchvision sorts.
  weights: null # Which of several in the file, such as state_dict_ema.
  by_order: null # With true, match its tensors to the network's by their order, and not by their names.
  name: null # The report averages checkpoints of one name, as seeds.

# How an epoch is chosen. These are apart from `detector`, so that a new detector needs no new training.
selection:
  delta: 2.0 # In points of validation accuracy.
  epsilon: 0.002
  temperature: 1000.0
  objective: entropy
  score: softmax_entropy
  max_ood_images: 2000

# What detector.epsilon=tuned and detector.temperature=tuned try, on the validation images alone.
tuning:
  epsilon: [0.0, 0.0005, 0.001, 0.002, 0.004, 0.008, 0.016]
  temperature: [1.0, 10.0, 100.0, 1000.0]
  options: {} # For any other key of a detector, in place of its tune_over: detector.k=tuned +tuning.options.k=[1,10,50].
  metric: fpr_at_95_tpr # Or detection_error, or auroc.

objective: auroc # What a search optimises, on validation data alone. Or fpr_at_95_tpr, or detection_error.

# What to expect on a new class. Each fold trains the ensemble again without a share of the classes.
forecast:
  enabled: null # With null, only for trunk=frozen, where it takes seconds.
  folds: 5

# More validation scores for the threshold. Each fold trains the ensemble again without another fifth of the images.
calibration:
  folds: null # Up to 4. With null, 2 for a frozen backbone and 1 for a fine-tuned one, if few images are held out.

scoring:
  batch_size: null # With null, 100. On a GPU, up to 1,000 small images, in validation too.
  precision: ${trainer.precision}
  max_images: null # Evaluate on a fixed sample of at most this many images of each set.
  feature_layer: null # Of your own network: the module whose output detectors take as its features, such as blocks.3.
  max_fit_images: null # Fit any detector on at most this many training images, spread evenly over the classes.

# Lightning's other arguments work too, such as trainer.max_steps=10.
trainer:
  max_epochs: 100
  accelerator: auto
  devices: 1 # For one member. More than one means DDP.
  precision: auto # bf16-mixed where the hardware has it, else 32-true.
  enable_progress_bar: true

watchers: [] # Callbacks that only watch, and so make no new ensemble: [{_target_:mine.Watch}].

report:
  title: null # The heading of this command's runs. With null, the experiment's name.
  table_per: [] # Config keys whose values get tables of their own, such as [model].
  figures: true
  images: false # Show some of your own images in the page: the worst mistakes, and a sample of the training images.
  table: paper # The name of tables/NAME.*. It remembers the keys below, and stays until it is chosen again.
  rows: null # The names of its rows, in order. With null, all of the latest command's section.
  metrics: [fpr_at_95_tpr, auroc]
  digits: 2
  baseline: null # A row's name. It adds tables/differences.*, with each row's paired difference from that one.
  average: [] # Keys whose values are averaged as seeds are, such as [data.unseen].
  columns: [] # Keys whose values stand side by side, such as [data].
  x: null # A key, such as detector.epsilon. It adds figures/NAME.pdf, with that key as the axis.

compile: false # Train through torch.compile.
jobs_per_gpu: 1 # Under hydra/launcher=joblib.

paths:
  data: ${oc.env:OODLO_DATA,data}
  runs: ${oc.env:OODLO_RUNS,runs}
  cache: ${oc.env:OODLO_CACHE,${paths.runs}/cache} # Decoded images and logits. Safe to delete.

download:
  enabled: ${oc.env:OODLO_DOWNLOAD,true}
  mirror: ${oc.env:OODLO_MIRROR,null} # A URL under which the published files lie by their own names.

files: # How your own images are read.
  skip_unreadable: false
  list_root: null # Where the paths in image lists start. With null, it is looked for near the list.
  array_layout: auto # Or channels_first or channels_last, for an array that could be either.
  encoding: null # Of tables and lists that are not in UTF-8 or UTF-16, such as cp1252.
  max_unpacked_gb: null # For an archive. With null, 100 times its size, and at least 0.27.
  max_decoded_gb: 20 # A set with more pixels than this gets no decoded copy, and is read from its files on demand.
  workers: null # The processes that read files on demand, for each device. With null, one for each core, up to 16.
  defects: false # Whether the neighbours of a class named good, ok or normal are defects, and not further classes.

# --- Every command that sets or uses a threshold ---
tpr: null # The share of in-distribution images to accept. With null, 0.95, or that of the bundle.

# --- oodlo export ---
out: null # The bundle's folder. In `predict` it is the file of predictions, and in `calibrate` the new bundle.
format: bundle # Or onnx, which adds detector.onnx to it.

# --- oodlo predict and oodlo calibrate ---
bundle: null
images: null
allow: [] # The names of your own networks or detectors that a bundle may import.

# --- oodlo predict ---
page: null # An HTML file of the flagged photos.
examples: null # The training photos to show beside them.
maps: null # A folder in which to draw each image's anomaly map.
masks: false # Also write there a binary mask of each image's unusual regions.

# --- oodlo calibrate and oodlo remove ---
force: false # Calibrate on images that seem implausible, or really delete.
undo: false # Bring back the calibration before the last.

hydra:
  job:
    name: oodlo
    chdir: false
  run:
    dir: ${paths.runs}/logs/${now:%Y-%m-%d_%H-%M-%S.%f}
  sweep:
    dir: ${paths.runs}/logs/${now:%Y-%m-%d_%H-%M-%S.%f}
    subdir: ${hydra.job.num}
