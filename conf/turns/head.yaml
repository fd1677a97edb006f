# Each image also passes rotated by 90, 180 and 270 degrees, at four times the cost. Four further outputs predict the rotation.
outputs: head
weight: 1.0 # Of the loss on the turn.
