"""Monte-Carlo studies: the replicate loop, its summaries, checkpoints and executors."""
