# A search with W&B Sweeps: `wandb sweep experiments/wandb_sweep.yaml`, then `wandb agent` with the id that it prints.
method: bayes
metric:
  name: objective # From validation data alone.
  goal: maximize
parameters:
  loss.beta: {distribution: log_uniform_values, min: 0.05, max: 2}
  loss.margin: {distribution: uniform, min: 0.1, max: 1.2}
program: oodlo
command: ["${env}", oodlo, run, logger=wandb, report.figures=false, "${args}"]
