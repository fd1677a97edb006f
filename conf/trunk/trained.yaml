# The whole network trains.
