"""The classifiers of an ensemble, and reading their logits and features."""
