import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import random_array

import patchtt as ptt


def tensor_group(parent, name, indices, values, storage="storage", type_=None):
    """A tensor as ITensors writes it, but with strings of variable length."""
    group = parent.create_group(name)
    group["inds/length"] = len(indices)
    for k, ((id_, plev, tags), dim) in enumerate(zip(indices, values.shape, strict=True), 1):
        fields = {"id": np.uint64(2**63 + id_), "dim": dim, "plev": plev, "tags/tags": tags}
        group.create_group(f"inds/index_{k}").update(fields)
    group[f"{storage}/data"] = values.T.ravel()
    storage_type = "Dense{ComplexF64}" if values.dtype.kind == "c" else "Dense{Float64}"
    group[storage].attrs["type"] = type_ or storage_type


def chain_file(path, kind, tensors, **options):
    with h5py.File(path, "w") as file:
        group = file.create_group("data/it")
        group.attrs["type"], group["length"] = kind, len(tensors)
        for k, (indices, values) in enumerate(tensors, 1):
            tensor_group(group, f"{kind}[{k}]", indices, values, **options)
    return path


@pytest.mark.parametrize("storage", ["storage", "store"])
def test_a_state_with_its_axes_in_any_order(tmp_path, storage):
    rng = np.random.default_rng(0)
    a, b = random_array(rng, (4, 2, 1), float), random_array(rng, (5, 3, 4), complex)
    c, d = random_array(rng, (2, 5), float), random_array(rng, (3,), float)
    tensors = [
        ([(9, 0, "Link"), (1, 0, "Site"), (8, 0, "Link,l=0")], a),
        ([(9, 1, "Link"), (2, 0, "Site"), (9, 0, "Link")], b),
        ([(3, 0, ""), (9, 1, "Link")], c),
        ([(4, 0, "Site")], d),
    ]
    mps = ptt.load_itensors(chain_file(tmp_path / "f.h5", "MPS", tensors, storage=storage))
    exact = np.einsum("aiz,bja,kb,l->ijkl", a, b, c, d)
    np.testing.assert_allclose(mps.to_dense().ravel(), exact.ravel())


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        ([(1, 1, "s"), (2, 1, "s")], [(1, 0, "s"), (2, 0, "s")]),
        ([(5, 0, "x=9"), (4, 0, "x=10")], [(1, 0, "y=9"), (6, 0, "y=10")]),
    ],
)
def test_the_rows_of_an_operator(tmp_path, rows, columns):
    a, b = np.random.default_rng(0).normal(size=(2, 2, 2, 2))
    link = (9, 0, "Link")
    tensors = [([columns[0], link, rows[0]], a), ([rows[1], columns[1], link], b)]
    mpo = ptt.load_itensors(chain_file(tmp_path / "f.h5", "MPO", tensors), "data/it")
    np.testing.assert_allclose(mpo.to_dense(), np.einsum("jai,kla->ikjl", a, b).reshape(4, 4))


@pytest.mark.parametrize("dtype", [np.float32, float, complex])
def test_round_trips_that_share_a_file(tmp_path, dtype):
    rng, path = np.random.default_rng(0), tmp_path / "f.h5"
    oblong = [random_array(rng, (4, 2, 3), dtype) for _ in range(2)]
    chains = {
        "psi": qtn.MPS_rand_state(4, 3, phys_dim=3, dtype=np.dtype(dtype).name),
        "H": qtn.MPO_rand(3, 4, dtype=np.dtype(dtype).name),
        "oblong": qtn.MatrixProductOperator(oblong),
        "one": ptt.from_dense(random_array(rng, 5, dtype)).to_mps(),
    }
    ptt.save_itensors(chains["H"], path)
    for name, chain in chains.items():
        ptt.save_itensors(chain, path, name)
    for name, chain in chains.items():
        back = ptt.load_itensors(path, name)
        assert type(back) is type(chain)
        np.testing.assert_allclose(back.to_dense(), chain.to_dense(), atol=1e-5)
    with pytest.raises(ValueError, match="pass the name of one"):
        ptt.load_itensors(path)
    with pytest.raises(ValueError, match="named 'phi', only"):
        ptt.load_itensors(path, "phi")


def test_the_file_has_what_itensors_reads(tmp_path):
    mpo = qtn.MPO_rand(3, 4, dtype="complex128")
    ptt.save_itensors(mpo, tmp_path / "f.h5", "H")
    with h5py.File(tmp_path / "f.h5") as file:
        assert [file[f"H/{name}"][()] for name in ("length", "llim", "rlim")] == [3, 0, 4]
        tensor = file["H/MPO[2]"]
        names = "/H", ".", "inds", "inds/index_1", "inds/index_1/tags", "storage"
        types = b"MPO", b"ITensor", b"IndexSet", b"Index", b"TagSet", b"Dense{ComplexF64}"
        assert [(tensor[n].attrs["type"], tensor[n].attrs["version"]) for n in names] == [
            (type_, 1) for type_ in types
        ]
        row, column = tensor["inds/index_2"], tensor["inds/index_3"]
        assert (row["id"][()], row["id"].dtype) == (column["id"][()], np.uint64)
        assert (row["plev"][()], column["plev"][()], row["dir"][()]) == (1, 0, 0)
        order = mpo.bond(0, 1), "k1", "b1", mpo.bond(1, 2)
        np.testing.assert_array_equal(
            tensor["storage/data"], mpo[1].transpose(*order).data.T.ravel()
        )


def test_what_cannot_be_read_or_written(tmp_path):
    path, pair = tmp_path / "f.h5", [([(1, 0, "s"), (2, 0, "s")], np.eye(2))]
    with pytest.raises(ValueError, match="the storage Combiner"):
        ptt.load_itensors(chain_file(path, "MPO", pair, type_="Combiner"))
    for kind in ("MPS", "MPO"):
        with pytest.raises(ValueError, match="site indices"):
            ptt.load_itensors(chain_file(path, kind, pair))
    with h5py.File(path, "r+") as file:
        file["data/it/MPO[1]/inds/index_1/dim"][()] = 2**50
    with pytest.raises(ValueError, match="declares the shape"):
        ptt.load_itensors(path)
    with pytest.raises(ValueError, match="would be lost"):
        ptt.save_itensors(qtn.MPS_rand_state(3, 2), path, "data")
    with pytest.raises(TypeError, match="expected a quimb"):
        ptt.save_itensors(np.ones(4), path)
    path.write_text("notes")
    with pytest.raises(ValueError, match="not an HDF5 file"):
        ptt.save_itensors(qtn.MPS_rand_state(3, 2), path)
    assert path.read_text() == "notes"


def as_blocks(group, values, sizes, type_, rng):
    """Rewrite a tensor with some of its blocks, in any order. Gives the values that are left."""
    edges, kept, data, offsets = [np.cumsum([0, *lengths]) for lengths in sizes], 0 * values, [], []
    blocks = list(np.ndindex(*map(len, sizes)))
    for block in rng.permutation(blocks)[: 2 * len(blocks) // 3 + 1]:
        where = tuple(
            slice(bounds[k], bounds[k + 1]) for bounds, k in zip(edges, block, strict=True)
        )
        offsets += [*(block + 1), len(data)]
        data += list(values[where].T.ravel())
        kept[where] = values[where]
    del group["storage/data"]
    group["storage"].update({"data": np.array(data), "offsets": offsets, "ndims": values.ndim})
    group["storage"].attrs["type"] = type_
    for k, lengths in enumerate(sizes, 1):
        group[f"inds/index_{k}/space/dims"] = lengths
    return kept


def sparse_state(path, dtype, type_):
    rng, link = np.random.default_rng(0), (9, 0, "Link")
    a, b = random_array(rng, (3, 6), dtype), random_array(rng, (6, 1, 4), dtype)
    tensors = [([(1, 0, "Site"), link], a), ([link, (8, 0, "Link"), (2, 0, "Site")], b)]
    with h5py.File(chain_file(path, "MPS", tensors), "r+") as file:
        a = as_blocks(file["data/it/MPS[1]"], a, [[2, 1], [1, 3, 2]], type_, rng)
        b = as_blocks(file["data/it/MPS[2]"], b, [[1, 3, 2], [1], [2, 2]], type_, rng)
    return (a @ b[:, 0]).ravel()


@pytest.mark.parametrize(
    ("dtype", "type_"),
    [
        (float, "BlockSparse{Float64}"),
        (complex, "NDTensors.BlockSparse{Complex{Float64}}"),
        (np.float32, "BlockSparse{Float32}"),
        (np.complex64, "BlockSparse{ComplexF32}"),
    ],
)
def test_blocks_of_quantum_numbers(tmp_path, dtype, type_):
    exact = sparse_state(tmp_path / "f.h5", dtype, type_)
    mps = ptt.load_itensors(tmp_path / "f.h5")
    assert mps.dtype == np.dtype(dtype).name
    np.testing.assert_allclose(mps.to_dense().ravel(), exact, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("storage/offsets", 0, 0, "which its indices lack"),
        ("storage/offsets", 2, 999, "outside its data"),
        ("storage/offsets", 5, 0, "overlap"),
        ("storage/ndims", (), 3, "do not have 2 axes"),
        ("inds/index_1/space/dims", 0, 1, "has the dimension 3"),
    ],
)
def test_blocks_that_do_not_add_up(tmp_path, name, place, value, cause):
    sparse_state(tmp_path / "f.h5", float, "BlockSparse{Float64}")
    with h5py.File(tmp_path / "f.h5", "r+") as file:
        file[f"data/it/MPS[1]/{name}"][place] = value
    with pytest.raises(ValueError, match=cause):
        ptt.load_itensors(tmp_path / "f.h5")


@pytest.mark.parametrize(
    ("type_", "data", "diagonal"),
    [
        ("Diag{Float64,Vector{Float64}}", [2.0, 3.0], [2, 3]),
        ("Diag{ComplexF64,ComplexF64}", 2j, [2j, 2j]),
        ("Dense{Float32}", np.float32([2, 0, 0, 0, 3, 0]), [2, 3]),
        ("Dense{Int64}", [2, 0, 0, 0, 3, 0], [2, 3]),
        ("EmptyStorage{NDTensors.EmptyNumber, Dense{Float64, Vector{Float64}}}", None, [0, 0]),
    ],
)
def test_other_storages(tmp_path, type_, data, diagonal):
    tensors = [([(1, 1, "s"), (2, 0, "s")], np.ones((3, 2)))]
    with h5py.File(chain_file(tmp_path / "f.h5", "MPO", tensors, type_=type_), "r+") as file:
        del file["data/it/MPO[1]/storage/data"]
        if data is not None:
            file["data/it/MPO[1]/storage/data"] = data
    np.testing.assert_array_equal(
        ptt.load_itensors(tmp_path / "f.h5").to_dense(), np.eye(3, 2) * diagonal
    )


def test_a_chain_at_any_depth_beside_links(tmp_path):
    psi, path, name = qtn.MPS_rand_state(3, 2), tmp_path / "f.h5", "runs/1/instances/1/a/b/psi"
    ptt.save_itensors(psi, path, name)
    with h5py.File(path, "r+") as file:
        file["runs/1/loop"], file["last"] = file["runs"], h5py.SoftLink(f"/{name}")
        file["away"] = h5py.ExternalLink("other.h5", "/")
    for group_name in (None, name, "/last"):
        np.testing.assert_allclose(ptt.load_itensors(path, group_name).to_dense(), psi.to_dense())
    with pytest.raises(ValueError, match="another file"):
        ptt.save_itensors(psi, path, "away/psi")


def test_what_lies_inside_a_chain_is_not_lost_with_it(tmp_path):
    psi, path = qtn.MPS_rand_state(3, 2), tmp_path / "f.h5"
    for name in ("psi", "./psi", "psi/t1"):
        ptt.save_itensors(psi, path, name)
    with pytest.raises(ValueError, match=r"also holds \['t1'\]"):
        ptt.save_itensors(psi, path, "psi")
    assert ptt.load_itensors(path, "psi/t1").L == 3
