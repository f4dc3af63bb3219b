"""Solving many realizations: in chunks, on every device and process, and with resuming.

batch.py       `solve_many`, and the run of one method on one source. Read this first
dataset.py     `make_dataset`, which writes channels with their designs shard by shard
sources.py     where realizations come from: a batch in memory, or a channel model
drawing.py     the compiled draws of a scenario or of a user's channel model
work.py        how a run is cut into chunks, and the fingerprints under which they are filed
progress.py    finished chunks on disk
chunks.py      solving one chunk, and then scoring and checking its designs in float64
programs.py    the compiled program that solves a chunk
padding.py     one program for several sizes of a sweep
scoring.py     scoring designs that were made elsewhere
team.py        several processes that share one run
launchers.py   a process's place in a job of Slurm or MPI
"""
