# What replaces the plugin's own defaults. Override these as hydra.launcher.KEY=VALUE.
n_jobs: -1 # One job for each GPU slot, or without a GPU for each core.
batch_size: "1" # In larger batches, jobs would queue behind one worker while another idles.
