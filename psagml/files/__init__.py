"""What psagml reads from disk and writes to it.

- `channels.py`: `load_channels` and `save_channels`. Read it first.
- `results.py`: `save_result` and `load_result`.
- `designs.py`: a design from any source, for `psagml evaluate`.
- `shards.py`: the folder of a data set, in which each shard holds channels beside their designs.
- `weights.py`: the weights of a trained network.
- `slice_settings.py`: slices under the names that flags and tables give them.
- `compat.py`: what the files of older versions need.
- `reader/`: from someone's arrays, with their own names and order of axes, to a `Problem`.
- `formats/`: the file formats themselves, which know nothing of radio.
"""
