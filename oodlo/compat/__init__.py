"""What exists only for the run stores of earlier releases. The runner applies each module in one place."""
