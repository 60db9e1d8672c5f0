"""From labelled files to a model and an honest report, and from that model to new labels."""
