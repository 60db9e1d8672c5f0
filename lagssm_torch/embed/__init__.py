"""Writes a model as one C file, from the templates in c/."""
