"""Queries, summaries and explanations of a result. None of them reads the source.

- `queries`, `to_label`, `explain` and `summary` answer the user, once `arguments` has opened and checked the result.
- `traits` measures one series, `examples` groups those measurements by cluster, and `findings` compares the clusters.
- `coordinates` tests the user's own coordinates against the clusters.
- `display` says how things are written and coloured, and `nanstats` has averages that skip gaps.

Each of these words has one meaning here:

label      a series' cluster, as a number
name       what a cluster is called: by the user through `known`, or after its findings
trait      a number that says what a plot of one series shows, such as its share of time at 0
exemplar   a series whose traits and a stretch of whose readings `discover` stores, whatever its cluster
example    a measured member of one cluster. `cluster` stores them so; those of `discover` are picked from its exemplars
profile    a cluster's mean covariances between events, such as high NO2 and low O3, at each lag
finding    a sentence on what sets a cluster apart
tag        a finding in a few words, for a name
"""
