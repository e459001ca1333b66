"""The examples with which help starts."""

# The line \b keeps click from reflowing the paragraph after it.
OVERVIEW = """Find the kinds of series in a collection, with fuzzy memberships.

\b
Example:
  qcdstream inspect readings.csv          # how the file is read
  qcdstream discover readings.csv -o out  # find the kinds
  qcdstream report out -o report.html     # see them, and name a few series
  qcdstream refine out --known names.csv  # sort the rest by your names

`qcdstream COMMAND --help` gives a command's options.
"""

# Every command's arguments. Help lists the commands in this order.
EXAMPLES = {
    "inspect": ["readings.csv", "'data/*.csv' --timezone Europe/Paris -o job.toml"],
    "discover": ["readings.csv -o out", "readings.csv --series sensor --time day --n-clusters 4 -o out"],
    "report": ["out -o report.html"],
    "refine": ["out --known names.csv", "out --n-clusters 5 -o finer"],
    "show": ["out --explain", "out --to-label"],
    "export": ["out -o memberships.csv"],
    "run": ["job.toml", "job.toml --as-of 2024-03-01 --dry-run"],
    "assign": ["out new.csv -o placed.csv"],
    "track": ["out readings.csv --window 14d -o windows.csv"],
    "stability": ["out readings.csv -o confidence.csv"],
    "cluster": ["readings.csv --n-clusters 3 --method paper -o out"],
    "ingest": ["'data/*.csv' -o readings.zarr", "today.csv --append -o readings.zarr"],
    "simulate": ["sensors --n-per-cluster 20 -o readings.csv"],
    "runs": ["out"],
    "prune": ["out --keep 30"],
    "compile": [""],
}
