"""The paper's method as Lightning's classes: the batches, the loss, a member, and the ensemble."""
