"""The parts of the law. Each writes its share of one step into a program, and names its own memory."""
