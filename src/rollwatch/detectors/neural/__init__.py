"""What the PyTorch detectors share: windows, the training loop, saving and scoring."""
