"""The parts of effect.py: recordings, sound of our own, and training."""
