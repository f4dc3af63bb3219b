"""The same channels in every layout give the same arrays, and what is unrelated does no harm."""

import shutil
import struct
import subprocess
import tracemalloc

import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
from samples import CLEAN, cells, save, write

import psagml

CHANNELS = {name: CLEAN[name] for name in ("G", "H_t", "H_r", "H_d")}
LAST = {name: np.moveaxis(value, 0, -1) for name, value in CHANNELS.items()}
H = np.concatenate([CLEAN["H_t"], CLEAN["H_r"]], 1)
pytestmark = pytest.mark.filterwarnings("error")


def assert_read(paths, expected=CHANNELS, **options):
    problems = psagml.load_channels(paths, **options)
    for name, value in expected.items():
        np.testing.assert_array_equal(getattr(problems, name), value, name, strict=np.ndim(value) == 3)
    return problems


@pytest.mark.parametrize("suffix", [".npy", ".h5", ".npz"])
@pytest.mark.parametrize("parts", [None, ("_real", "_imag"), ("_re", "_im"), ("Re", "Im")])
def test_formats_with_whole_or_parted_numbers(tmp_path, suffix, parts):
    variables = dict(CLEAN)
    for name in CHANNELS if parts else ():
        variables |= {name + parts[0]: variables[name].real, name + parts[1]: variables.pop(name).imag}
    assert_read(write(tmp_path / f"c{suffix}", variables), CLEAN)


def test_hdf5_groups_records_links_and_attributes(tmp_path):
    with h5py.File(path := tmp_path / "c.hdf5", "w") as file:
        file.update({"run/G/real": CLEAN["G"].real, "run/G/imag": CLEAN["G"].imag, "run/H_r": CLEAN["H_r"]})
        file["run/H_t"] = CLEAN["H_t"].copy().view([("re", float), ("im", float)])
        file.update({"kept/direct": CLEAN["H_d"], "run/H_d": h5py.SoftLink("/kept/direct"), "run/loop": file["run"]})
        file.update({"gone": h5py.SoftLink("/nowhere"), "empty": h5py.Empty("f"), "type": np.dtype("f")})
        file.attrs.update(power=2.0, note="a test")
    assert_read(path, CHANNELS | {"power": 2.0})


def test_several_files_each_keep_their_own_order_of_axes(tmp_path):
    paths = write(tmp_path / "first.mat", {"G": LAST["G"], "H_t": LAST["H_t"]})
    paths += write(tmp_path / "second.npz", {"H_r": CLEAN["H_r"], "power": 2.0})
    paths += write(tmp_path / "c.npy", {"H_d": CLEAN["H_d"], "power": 2.0})
    assert_read(paths, CHANNELS | {"power": 2.0})
    paths += write(tmp_path / "third.npz", {"power": 3.0})
    with pytest.raises(psagml.InputError, match="could each be power"):
        psagml.load_channels(paths)
    assert_read(paths, {"power": 3.0}, rename={"power": f"{paths[-1]}:power"})


def test_one_array_for_all_users(tmp_path):
    path = save(tmp_path / "c.mat", H_t=None, H_r=None, H=H)
    assert_read(path, users_t=1)
    assert_read(path, {"H_t": H, "H_r": H[:, :0]}, users_t=3)
    assert_read(save(path, H=H))
    path = save(path, H_t=None, H_r=None, H=H[:, [0, 1, 2, 2]], H_d=None, weights=None, user_antennas=2)
    assert_read(path, {"H_t": H[:, :2]}, users_t=1)


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize("held", ["realizations", "users", "both"])
def test_cell_arrays(tmp_path, version, held):
    variables = {"G": cells(CLEAN["G"]).T}
    for name in ("H_t", "H_r", "H_d"):
        if held == "both":
            variables[name] = np.concatenate([cells(user[:, None]) for user in CLEAN[name].swapaxes(0, 1)])
        else:
            variables[name] = cells(CLEAN[name] if held == "realizations" else LAST[name][:, None])
    if version == "7":
        scipy.io.savemat(tmp_path / "c.mat", {"sim": variables})
    else:
        hdf5storage.savemat(str(tmp_path / "c.mat"), variables, store_python_metadata=False)
    assert_read(tmp_path / "c.mat")


def test_cells_that_could_be_users_or_realizations(tmp_path):
    paths = write(tmp_path / "c.mat", {"G": CLEAN["G"][0], "H_r": cells(CLEAN["H_r"])})
    with pytest.raises(psagml.InputError, match="--cells realizations`.*--cells users`"):
        psagml.load_channels(paths)
    assert_read(paths, {"H_r": CLEAN["H_r"]}, cells="realizations")
    assert_read(paths, {"H_r": CLEAN["H_r"].reshape(1, 10, 6), "user_antennas": 2}, cells="users")
    with pytest.raises(psagml.InputError, match="not numbers of one shape"):
        psagml.load_channels(write(paths[0], {"G": CLEAN["G"][0], "H_r": cells([H[0], H[0, :2]])}))


@pytest.mark.parametrize("dtype", [np.clongdouble, ">c16", ">c8", ">f4", np.longdouble, np.float16, ">i2"])
@pytest.mark.parametrize("suffix", [".npz", ".h5"])
def test_wide_and_big_endian_numbers_become_what_jax_takes(tmp_path, suffix, dtype):
    G = (8 * (CLEAN["G"] if np.dtype(dtype).kind == "c" else CLEAN["G"].real)).astype(dtype)
    problems = psagml.load_channels(write(tmp_path / f"c{suffix}", CLEAN | {"G": G, "power": np.array(2, dtype)}))
    assert problems.G.dtype in (np.complex64, np.complex128) and problems.power == 2
    np.testing.assert_array_equal(problems.G, G)


def element(kind, content, order="<"):
    return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(matlab_class, shape, name, *rest, order="<"):
    head = [(6, struct.pack(order + "II", matlab_class, 0)), (5, np.array(shape, order + "i4").tobytes()), (1, name)]
    return element(14, b"".join([*(element(*part, order) for part in head[:: 1 if shape else 2]), *rest]), order)


def appended(path, extra):
    path.write_bytes(path.read_bytes() + extra)
    return path


def test_the_last_copy_of_an_appended_variable_counts(tmp_path):
    later = write(tmp_path / "later.mat", {"power": 7.0, "sim": {"other": 1.0}})[0].read_bytes()[128:]
    assert_read(appended(save(tmp_path / "c.mat", sim={"G": LAST["G"]}), later), CHANNELS | {"power": 7})


@pytest.mark.parametrize("name", ["H_t", "H_d", "power"])
def test_an_object_is_refused_by_name_only_if_it_is_wanted(tmp_path, name):
    def table(name):
        return matrix(17, (), name.encode(), element(1, b"MCOS"), element(1, b"table"))

    assert_read(appended(save(tmp_path / "c.mat"), table("history")))
    with pytest.raises(psagml.InputError, match=f"{name} in .* holds an object"):
        psagml.load_channels(appended(save(tmp_path / "c.mat", **{name: None}), table(name)))


def test_a_big_endian_file_with_broken_text_beside_the_channels(tmp_path):
    def numbers(value):
        return matrix(6, value.shape, b"", element(9, value.astype(">f8").tobytes("F"), ">"), order=">")

    note = matrix(4, (1, 2), b"", element(17, b"\xd8\x3d\x00a", ">"), order=">")
    names = element(5, struct.pack(">i", 8), ">") + element(1, b"note\0\0\0\0G\0\0\0\0\0\0\0Hr\0\0\0\0\0\0", ">")
    sim = matrix(2, (1, 1), b"sim", names, note, numbers(LAST["G"].real), numbers(LAST["H_r"].real), order=">")
    (tmp_path / "c.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\x01\x00MI" + sim)
    assert_read(tmp_path / "c.mat", {name: CLEAN[name].real + 0j for name in ("G", "H_r")})


def test_a_flipped_bit_in_a_compressed_variable_is_never_read_as_data(tmp_path):
    (path,) = write(tmp_path / "c.mat", {"H_r": LAST["H_r"], "G": LAST["G"]})
    whole = path.read_bytes()
    for position in range(len(whole) - 1500, len(whole) - 10, 97):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        with pytest.raises(psagml.InputError, match="damaged"):
            psagml.load_channels(path)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_octaves_cells_appends_and_own_hdf5(tmp_path):
    save(tmp_path / "c.mat")
    code = """load c.mat; G = num2cell(G, [1 2]); H_r = num2cell(H_r, [2 3]); flag = true; thin = sparse(eye(2));
        save -v7 o.mat G H_t H_r H_d power flag thin; power = 9; save -v7 -append o.mat power; save -hdf5 o.h5 G H_t"""
    subprocess.run(["octave", "-q", "--eval", code], cwd=tmp_path, check=True, capture_output=True)
    assert_read(tmp_path / "o.mat", CHANNELS | {"power": 9})
    with pytest.raises(psagml.InputError, match="Octave's own HDF5.*save -v7"):
        psagml.load_channels(tmp_path / "o.h5")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_reading_takes_a_small_multiple_of_the_data(tmp_path, suffix):
    G, H_r = np.ones((2048, 512), np.complex64), np.ones((16, 1, 2048), np.complex64)
    paths = write(tmp_path / f"c{suffix}", {"G": G.T, "H_r": np.moveaxis(H_r, 0, -1 if suffix == ".mat" else 0)})
    tracemalloc.start()
    psagml.load_channels(paths, transpose="G", conjugate="G")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * G.nbytes
