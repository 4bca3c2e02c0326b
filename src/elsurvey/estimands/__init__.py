"""Columns in, an estimating function out: one family a file."""
