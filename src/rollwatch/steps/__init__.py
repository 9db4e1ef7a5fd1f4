"""The pipeline's steps and the one graph of them."""
