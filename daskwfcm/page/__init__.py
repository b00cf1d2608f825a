"""The report: one web page about a model and its data."""
