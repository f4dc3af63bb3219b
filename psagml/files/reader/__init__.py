"""From someone's arrays to a `Problem`: a file is read as it was meant, or refused with the cause.

A transposed or forgotten array still gives a believable rate, so the reader never guesses. In the order of their use:

- `read.py`: `read_channels`, which takes the steps below. Read it first.
- `conventions.py`: what the user says about a file's layout, with `--rename`, `--transpose` and the like.
- `slices.py`: a view of a file with subcarriers, fading draws or time slots that shows one of them.
- `interpretation.py`: what a file would be read as, worked out from its headers. It uses `names.py` to find the
  variables, `layout.py` to tell their axes apart, and `settings.py` for the power, the weights and the like.
- `suggestions.py`: the commands that an error offers when a file fits several readings.
- `remaining.py`: the variables that are left after that. Among them, `listeners.py` finds the listeners' channels,
  and `bounds_and_fields.py` the bounds and the systems' fields.
- `lookalikes.py`: warnings about variables that were not used, but look as if they were meant to be. It uses
  `spelling.py` to recognise a misspelt name.
"""
