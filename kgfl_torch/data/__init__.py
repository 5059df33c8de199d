"""Logs as the solvers need them: the only code that knows where a run ends."""
