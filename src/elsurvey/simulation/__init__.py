"""Monte-Carlo studies: the loop over replicates, its summaries, checkpoints and executors.

Start reading at `simulate`, which takes these steps.

1. `setup` turns the arguments into a `Study`.
2. `resume` reads the replicates that a checkpoint already holds.
3. `routes` chooses between compiled code and NumPy.
4. `executors` hands chunks of replicates to a `Runner`. Its `jobs` draw the samples (`draws`), make their designs
   (`replicate`) and compute the intervals (`targets`, `user_methods`).
5. `results` summarises the `Records` of all the replicates.

These terms are used throughout.

replicate
    One sample and its analysis. It depends only on the seed and on the replicate's number.
target
    One estimand in one domain.
picks
    What a sampler draws: a dict of arrays with an entry for each sampled row, such as "index" and "weight".
alteration
    The user's function `alter`, which adds or replaces columns of each sample.
changed column
    A column that a user's function generates or alters, so that it differs between replicates.
position
    The place of a column in the `Catalogue`, by which compiled code refers to it.
words
    The two 32-bit integers of a JAX random key.
room
    The size to which samples are padded, so that studies of several sample sizes share one kernel.
"""
