"""Estimators that work on objects as points: principal components, and learning from labels."""
