"""What a job does: train, evaluate or export. These make the pipeline's arguments from a plan."""
