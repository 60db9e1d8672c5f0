"""Holds each kernel to a float64 loop, on the user's own device."""
