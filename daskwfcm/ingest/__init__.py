"""From readings, histograms and distributions to quantile data."""
