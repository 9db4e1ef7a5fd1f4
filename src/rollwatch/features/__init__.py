"""The online feature extractor that training, replay and serving share."""
