# recipe.learning_rate is its peak.
_target_: torch.optim.lr_scheduler.OneCycleLR
pct_start: 0.3
cycle_momentum: false
