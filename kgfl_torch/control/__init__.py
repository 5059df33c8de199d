"""The controller: its design, its law, its guards and its export."""
