# The paper's "manual" split: groups of similar classes are dealt across the parts.
method: groups
k: 5
seed: 0
groups: null # Lists of class names or numbers. With null, the data's own: CIFAR-100's superclasses.
