method: random
k: 5
seed: 0
