"""The paper's equations and algorithms, as functions of tensors."""
