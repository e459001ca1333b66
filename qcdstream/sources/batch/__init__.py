"""Reading a batch for an append, as if one ingest went on from the store. What would make the two differ is refused."""
