# ODIN (Liang, Li and Srikant, 2018), averaged over the members.
name: odin
epsilon: 0.002
temperature: 1000.0
objective: cross_entropy
score: softmax
