"""What sets each cluster apart, in words.

`values` and `calendar` make findings from the measured members of each cluster (`examples`), using `comparison`.
`links` and `profile_cycles` make them from its lagged covariances. `ranking` orders them, and `names` names the
clusters after them.
"""
