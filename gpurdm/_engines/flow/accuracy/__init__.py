"""Chooses a flow's steps, judges them, and warns of what no step would mend."""
