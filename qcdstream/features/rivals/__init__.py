"""The four methods that the paper compares itself with."""
