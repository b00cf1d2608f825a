"""Each kind of file, planned as pieces that tasks can read apart."""
