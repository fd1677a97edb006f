"""The paper as functions of tensors."""
