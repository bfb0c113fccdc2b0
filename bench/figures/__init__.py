"""One module for each paper or data set."""
