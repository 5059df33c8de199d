"""Data-driven feedback linearization with the Koopman generator."""
