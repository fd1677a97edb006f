_target_: oodlo.training.schedules.linear
