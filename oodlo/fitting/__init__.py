"""`oodlo.fit`: from what the user holds to a calibrated detector, through the code of `run` and `export`."""
