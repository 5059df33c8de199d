"""The Brunovsky form, the learned linearization, its residual and its file."""
