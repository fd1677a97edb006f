"""Networks and detectors as plain data, as configs and bundles hold them, and the objects that such data names."""
