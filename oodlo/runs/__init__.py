"""The run store, device leases and tracking. Importing this does not import torch."""
