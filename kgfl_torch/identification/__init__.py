"""From a dataset to its sampling, an operating point and an estimate of f and g."""
