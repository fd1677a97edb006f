"""The command line. This is the only code that knows Hydra."""
