"""The choices that `fit` makes from the data, before any solver runs."""
