"""The description of a source, and its tables as that description shows them. Nothing here guesses."""
