"""`inspect`: how a source is read, shown from a sample of it, and written down as a job."""
