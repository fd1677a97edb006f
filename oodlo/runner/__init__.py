"""All that knows Hydra and the run store. A command passes through cli, config, jobs, plans and steps."""
