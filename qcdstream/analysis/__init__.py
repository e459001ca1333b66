"""Reading a result: queries, summaries and explanations."""
