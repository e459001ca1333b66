"""What sets each cluster apart, in words.

`values` and `cycles` make findings from the traits of each cluster's examples, by the test in `comparison`.
`lagged` makes them from its profile. `ranking` orders them, and `cluster_names` names the clusters after the best.
"""
