"""Refines f and g by how well they predict the measured signals: the prediction-error method."""
