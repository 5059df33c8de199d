"""What the data and a learned model say about the plant."""
