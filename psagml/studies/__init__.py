"""Experiments: several methods on the same channels, as tables and figures.

A sweep goes through these files in order. Read `sweeps.py` first.

- `sweeps.py`: `sweep`, one setting against several curves.
- `curves.py`: `Curve`, a method under settings of its own.
- `settings.py`: the same channels under other settings.
- `planning.py`: every curve at every point, checked before any work.
- `comparison.py` and `statistics.py`: running those, and their means and paired gains with 95% intervals.
- `table.py` and `csv_files.py`: the rows that come out, and their files.
- `summaries.py`: results as text. `plots.py`, `beams.py` and `style.py`: results as figures.

The studies of `psagml reproduce` are listed in `reproduce.py`, with their figures. Each is a function of the
`StudyContext` in `context.py`, and lives in `paper.py`, `extensions.py`, `system_studies.py`, `slice_studies.py` or
`learned_systems.py`.
"""
