# Each image also passes rotated by 90, 180 and 270 degrees, at four times the cost. Each rotation of a class is a class.
outputs: classes
weight: 1.0 # Of the loss on the turn.
