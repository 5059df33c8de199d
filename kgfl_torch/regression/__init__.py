"""The statistics: least squares, the criterion that chooses among models, and the search under it."""
