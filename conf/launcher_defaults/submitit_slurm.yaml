# What replaces the plugin's own defaults. Override these as hydra.launcher.KEY=VALUE.
# One array task for each job. Add your cluster's partition and account, as in hydra.launcher.partition=gpu.
timeout_min: 240
max_num_timeout: 30 # A job that times out is requeued this often. A pre-empted one always is.
signal_delay_s: 30 # The checkpoint is already on disk, so the warning can come late.
cpus_per_task: null # With null, two for each of trainer.devices.
gpus_per_node: null # With null, trainer.devices of them if the cluster has GPUs and the accelerator is not cpu.
stderr_to_stdout: true
