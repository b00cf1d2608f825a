"""Quantile stores, models, results and checkpoints. docs/formats.md describes each."""
