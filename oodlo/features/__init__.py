"""What networks say about images: their outputs, the extractor, the encoder, and their caches."""
