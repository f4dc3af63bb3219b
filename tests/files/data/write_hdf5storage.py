import hdf5storage
import numpy as np
import scipy.io

stored = {name: value for name, value in scipy.io.loadmat("octave_v7.mat").items() if not name.startswith("__")}
contents = {
    "v73": stored,
    "struct": {"sim": {name.upper(): value for name, value in stored.items()}, "title": "a test"},
    "one_antenna": {"G": stored["G"][:, :1, 0], "H_t": np.zeros((0, 0)), "H_r": stored["H_r"][..., 0]},
}
for name, variables in contents.items():
    hdf5storage.savemat(f"hdf5storage_{name}.mat", variables, store_python_metadata=False, truncate_existing=True)
