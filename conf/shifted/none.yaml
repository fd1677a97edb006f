# No shifted sets but those under the keys `shifted.sets` and `shifted.corruptions`.
