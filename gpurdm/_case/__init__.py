"""Case files and dicts, checked and resolved into a Problem."""
