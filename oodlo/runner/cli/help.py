"""The text of `--help`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    summary: str
    details: str
    sweeps: bool = False


COMMANDS = {
    "run": Command(
        "Train the members that are missing, evaluate, and write the report.",
        """\
examples:
  oodlo run                                          the demo on digits, offline
  oodlo run experiment=cifar10_cpu paths.data=DIR    real CIFAR-10 on a CPU
  oodlo run data=cifar10 model=densenet_bc           the paper's recipe
  oodlo run data=folder data.root=photos preset=photos    your own photos
  oodlo run -m data=folder data.root=photos preset=photos,finetune    try both, and name the better
  oodlo run data=folder data.root=parts preset=defects    good parts, to find defects
  oodlo run experiment=ablations size=fast           the paper's Table 2
  oodlo run -m split.k=2,3 hydra/launcher=joblib     a sweep, one job on each GPU
""",
        sweeps=True,
    ),
    "train": Command(
        "Train member=N, or member=all. Finished members are kept, and interrupted ones resume.",
        """\
examples:
  oodlo train data=cifar100 model=densenet_bc member=0
  oodlo train -m data=cifar100 model=densenet_bc member='range(5)'
  oodlo train data=cifar10 model=wrn_28_10 trainer.devices=2
""",
        sweeps=True,
    ),
    "evaluate": Command(
        "Score the ensemble that the same overrides trained, or a checkpoint from elsewhere.",
        """\
examples:
  oodlo evaluate data=cifar100 model=densenet_bc detector=odin
  oodlo evaluate ensemble=Ours detector=knn
  oodlo evaluate -m detector.epsilon=0,0.002 detector.temperature=1,1000
  oodlo evaluate data=cifar10 model=resnet18 checkpoint.path=best.ckpt checkpoint.mean=... checkpoint.deviation=...
  oodlo evaluate data=openood_imagenet model=timm model.architecture=resnet50.a1_in1k checkpoint.path=default
""",
        sweeps=True,
    ),
    "export": Command(
        "Write the ensemble that the same overrides trained as a self-contained, calibrated detector.",
        """\
keys:
  out         the bundle's folder. An earlier bundle there is replaced.
  tpr         the share of in-distribution images to accept (default: 0.95)
  format      onnx to add detector.onnx, which runs without torch
  detector.*  the score to deploy

example:
  oodlo export data=folder data.root=photos preset=photos out=bundle
""",
    ),
    "predict": Command(
        "Classify images with a bundle, and flag those that are out-of-distribution.",
        """\
keys:
  bundle                 the folder that `oodlo export` wrote
  images                 an image, a folder of any depth, an image list or an .npz file
  out                    FILE.csv or FILE.jsonl (default: CSV on standard output), with
                         path, class, confidence, score, p_value and is_ood
  tpr                    the share of in-distribution images to accept (default: the bundle's)
  files.skip_unreadable  true to skip broken files
  allow                  [module.Class]: your own code that the bundle may import
  page, examples         an HTML file of the flagged photos, and the folder of training photos to show beside them
  maps                   a folder for each image's anomaly map, with a bundle of preset=inspection or defects
  masks=true             also write there a binary mask of each image's unusual regions

example:
  oodlo predict bundle=bundle images=new_photos out=predictions.csv
""",
    ),
    "calibrate": Command(
        "Set a bundle's threshold again, on new in-distribution images. Nothing is trained.",
        """\
keys:
  bundle   the folder that `oodlo export` wrote
  images   images of the known classes, like those that it will meet. They need no labels.
  tpr      the share of them to accept (default: the bundle's)
  out      where to write the new bundle (default: in its place)
  force    true to calibrate even on implausible images, as when many of them are flagged
  undo     true to bring back the calibration before the last

example:
  oodlo calibrate bundle=bundle images=this_weeks_photos --dry-run    shows what would change
""",
    ),
    "report": Command(
        "Write the tables and figures of everything under paths.runs to report/index.html there.",
        """\
Beside the page are its tables as Markdown, CSV and LaTeX, and its figures as PNG and PDF.

examples:
  oodlo report paths.runs=DIR
  oodlo report report.figures=false    the tables alone, which is quicker
  oodlo report report.table=main "report.rows=[MSP,Ours]" report.baseline=MSP    a table that stays as chosen
""",
    ),
    "check": Command(
        "Test this machine before a sweep: its devices, the run store, the data and W&B.",
        """\
It takes about a minute, and exits with 0 only if all is well. Give it your sweep's overrides. It then also
times each of the sweep's networks, which gives a dry run its estimate.

example:
  oodlo check data=cifar100 paths.runs=/shared/runs logger=wandb
""",
    ),
    "remove": Command(
        "List what would go with a run, and with force=true delete it. What another name needs stays.",
        """\
examples:
  oodlo remove ensemble=Ours                      lists what would go
  oodlo remove ensemble=Ours seed=2 force=true    deletes those of its runs that have these values
  oodlo remove ensemble=Ours code=old             lists its runs from earlier versions of your code
""",
    ),
    "clean": Command(
        "Delete the cached files that the installed code cannot use, and say how much that frees.",
        "It also empties the cache of oodlo.fit.\n"
        "It never touches weights or results, and is safe beside a running sweep.\nexample:\n  oodlo clean --dry-run\n",
    ),
    "status": Command(
        "Show which ensembles exist, and which members are done, running, failed or missing.",
        "With a sweep's overrides, it says how far each experiment has come, and the time that is left.\n"
        "examples:\n  oodlo status paths.runs=DIR\n  oodlo status experiment=paper\n",
    ),
}

SWEEPING = """\
sweeps (-m):
  hydra/launcher=joblib            one job on each GPU of this node (see jobs_per_gpu)
  hydra/launcher=submitit_slurm    one SLURM job for each member, and one to evaluate each ensemble
  hydra/sweeper=optuna             a search over ranges, as in "loss.beta=interval(0.05,1)"
"""

KEYS = """\
main keys (--cfg prints all of them):
  data         digits, cifar10, cifar100, mnist, svhn, folder, openood_cifar10, openood_imagenet, ...
  model        small, fast, densenet_bc, wrn_28_10, resnet18
               pretrained: transformers, efficientnet_lite0, timm, torchvision
  trunk        trained, frozen
  split        random, groups, explicit, or the baselines plain and single; with split.k and split.seed
  loss         margin_entropy, margin_each, max_entropy_diff, extra_class, uniform, cross_entropy
  optimizer    sgd, adamw, muon; also the groups schedule and augmentation
  detector     paper, hybrid, msp, odin; with detector.epsilon, .temperature and .score
               on features: blocks, cosine, unit_mahalanobis, neighbours, typicality; and sum, block_sum
               on patches, with anomaly maps: patches, inspection
               from pytorch-ood: energy, max_logit, mahalanobis, rmds, knn, vim, fdbd, react, gram, ...
               for an ensemble: mutual_information; for preset=zero_shot: mcm, neglabel
  preset       photos: heads on a frozen DINOv2, for your own photos
               finetune: a small fine-tuned ResNet, for images that are unlike everyday photos
               defects: DINOv2's patches, to find small defects on good parts
               inspection: the same for large images, with about 1,000 patches, or more with model.tiles
               pretrained: heads on a frozen EfficientNet, which is quicker than photos
               fast: a strong network without outside weights, in eight epochs
               zero_shot: a CLIP or SigLIP that knows the classes by their names alone
               scratch: one network without outside weights, trained long
  experiment   cifar10_cpu, main_table, ablations, open_set, paper, ...; add size=fast, or size=cpu on a CPU
  ood.test     a list of OOD sets, such as [svhn,uniform]
  trainer.*    Lightning's arguments, such as trainer.max_epochs
  logger       local, wandb, tensorboard
  paths.data   where data sets are (default: $OODLO_DATA, else data/)
  paths.runs   where results go (default: $OODLO_RUNS, else runs/)
"""
