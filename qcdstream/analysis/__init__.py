"""Queries, summaries and explanations of a result. None of them reads the source.

`queries`, `labelling`, `explain`, `scaling` and `summary` answer the user, after `checks` has opened the result.
`traits` measures one series, `exemplars` gathers those measurements by cluster, `typical` averages them for plots,
and `findings` compares them. `coordinates` tests the user's own coordinates against the clusters.
`naming` says what variables and clusters are called, and `wording` spells numbers.
"""
