"""The labelled array that all readers return, its time grid and its chunks."""
