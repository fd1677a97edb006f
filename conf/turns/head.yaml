# Each picture also passes in three quarter turns, at four times the cost. Four further outputs name the turn.
outputs: head
weight: 1.0 # Of the loss on the turn.
