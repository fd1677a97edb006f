# Each picture also passes in three quarter turns, at four times the cost. Each turn of a class is a class.
outputs: classes
weight: 1.0 # Of the loss on the turn.
