"""The command line. Each command checks all that it can before any work, and refuses a flag that has no effect.

- `main.py`: the entry point, and the table of commands. Read it first.
- `flags.py`: the commands' flags and their help.
- `values.py`: how the text of a flag becomes a value.
- `inputs.py`: from parsed flags to channels and methods.
- `own_methods.py`: a user's function as a method, from `module:function`.
- `commands.py`: `solve`, `channels`, `dataset` and `train`.
- `comparing.py`: `compare`, `sweep` and `reproduce`.
- `evaluate.py`: `evaluate`.
- `display.py`: what is printed.
"""
