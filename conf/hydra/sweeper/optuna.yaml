# oodlo drives Optuna itself, so Hydra's plugin is not needed. `objective` names what is searched for.
_target_: optuna
n_trials: 20
n_jobs: 2 # Trials that are drawn, and handed to the launcher, together.
sampler: # The arguments of Optuna's TPESampler.
  seed: 0
  n_startup_trials: 6
storage: null # A database URL, such as sqlite:///search.db, to copy the trials to for Optuna's dashboard.
study_name: oodlo
params: null # The values to search, if they are not on the command line.
