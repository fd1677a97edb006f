"""What exists only for the run stores and commands of earlier releases. The runner applies each module in one place."""
