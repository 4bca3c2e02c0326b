"""Designs, fits, regions and batches: the objects that users hold."""
