"""File formats, as named arrays in and out. Nothing here knows what the arrays mean.

- `variables.py`: `Variable`, one stored array as its header describes it. Read it first.
- `containers.py`: `opened`, which lists the variables of files in any format. A new format is added there.
- `numpy_files.py`, `mat5.py` and `hdf5.py`: the readers of .npy and .npz, of MAT v5 to v7, and of HDF5 and MAT v7.3.
- `writing.py`: the writer of .npz and .mat.
- `tensors.py`: safetensors, in which weights are kept.
- `records.py`: the JSON record that says what a file holds, and in which version of the format.
- `atomic.py`: replacing files so that a failure leaves the old ones as they were.
"""
