"""The parts of train.py: data, the model, and the training loop."""
