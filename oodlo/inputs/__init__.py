"""What classifiers are given: pixels, the items of a torch Dataset, or a frozen backbone's cached features."""
