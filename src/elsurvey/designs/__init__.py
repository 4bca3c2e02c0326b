"""Columns in, checked arrays out: each design is a way to fill the weights and the factors q, s and a."""
