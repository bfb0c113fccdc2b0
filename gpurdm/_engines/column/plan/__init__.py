"""A Problem turned into what the backends run."""
