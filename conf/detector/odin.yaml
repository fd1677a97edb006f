# ODIN (Liang, Li and Srikant, 2018), averaged over the members.
name: odin
_target_: oodlo.detectors.ODIN
epsilon: tuned # On the validation OOD set. See `tuning` for the values that are tried.
temperature: tuned
objective: cross_entropy
score: softmax
