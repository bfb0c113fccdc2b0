"""From a case's keys to a checked problem."""
