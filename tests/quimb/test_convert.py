import itertools

import numpy as np
import pytest
import quimb.tensor as qtn
from helpers import ZONE, collections, frobenius_error, green, in_chain_order
from hypothesis import given

import patchtt as ptt


@pytest.fixture(scope="module")
def F():
    grid = ptt.Grid(ZONE, bits=6)
    return ptt.interpolate(green(0.5), grid, max_bond=12, order=[("ky", 2), 0])


def test_patches_are_tagged_quimb_states(F):
    for patch, projector in zip(F, F.projectors, strict=True):
        assert type(patch) is qtn.MatrixProductState and patch.L == 6 and not patch.cyclic
        tags = {tag for tag in patch.tags if tag.startswith("PATCH:")}
        assert tags == {f"PATCH:{name}[{k}]={value}" for (name, k), value in projector.items()}
    amplitudes = [patch.amplitude([3, 0, 1, 2, 0, 1]) for patch in F]
    assert np.count_nonzero(amplitudes) == 1
    assert sum(amplitudes) == pytest.approx(F.at(0b100100, 0b101001))


def test_patches_share_memory_but_cannot_change_the_collection(F):
    before, patch = F.to_dense(), F[-1]
    assert np.shares_memory(patch[5].data, F[-1][5].data)
    with pytest.raises(ValueError, match="read-only"):
        patch[5].data[...] = 0
    patch *= 2
    patch.normalize()
    F.to_mps()[0].data[...] = 0
    np.testing.assert_array_equal(F.to_dense(), before)


@given(collections())
def test_round_trip(F):
    G = ptt.PatchCollection(F, F.grid)
    assert G.projectors == F.projectors and G.num_params == F.num_params
    assert frobenius_error(G.to_dense(), F.to_dense()) < 1e-14


def test_patches_come_back_after_quimb_compressed_them(F):
    patches = list(F)
    for patch in patches:
        patch.compress(cutoff=1e-24, cutoff_mode="rsum2")
    assert frobenius_error(ptt.PatchCollection(patches, F.grid).to_dense(), F.to_dense()) < 1e-10


def test_overlaps_and_stale_tags_are_refused(F):
    with pytest.raises(ValueError, match="overlap"):
        ptt.PatchCollection([*F, F[2]], F.grid)
    with pytest.raises(ValueError, match="overlap"):
        ptt.PatchCollection([F[0], F.to_mps()], F.grid)
    with pytest.raises(ValueError, match="not zero outside"):
        ptt.PatchCollection([F[0] + 1e-6 * F[-1]], F.grid)


@pytest.mark.parametrize(
    ("tag", "message"),
    [
        ("PATCH:kx[5]=1", "not zero outside"),
        ("PATCH:ky[2]=1", "two values"),
        ("PATCH:kx[5]=2", "out of range"),
        ("PATCH:kx[6]=0", "digits 0..5"),
        ("PATCH:q[0]=0", "unknown variable 'q'"),
        ("PATCH:kx", "cannot read"),
    ],
)
def test_bad_tags(F, tag, message):
    patch = F[0]
    patch.add_tag(tag)
    with pytest.raises(ValueError, match=message):
        ptt.PatchCollection([patch], F.grid)


def tagged_product(pattern):
    """Ones where the digits match a pattern such as "0*1"."""
    vectors = {"0": [1.0, 0.0], "1": [0.0, 1.0], "*": [1.0, 1.0]}
    mps = qtn.MPS_product_state([np.array(vectors[c]) for c in pattern])
    for k, c in enumerate(pattern):
        if c != "*":
            mps[k].add_tag(f"PATCH:i[{k}]={c}")
    return mps


def test_disjoint_patches_that_no_digit_separates():
    F = ptt.PatchCollection(map(tagged_product, ["01*", "*01", "1*0"]), ptt.Grid({"i": range(8)}))
    expected = [0, 1, 1, 1, 1, 1, 1, 0]
    np.testing.assert_array_equal(F(np.arange(8)), expected)
    np.testing.assert_allclose(F.to_mps().to_dense().ravel(), expected, atol=1e-14)


def test_a_state_with_an_exponent_its_own_ids_and_shuffled_axes():
    mps = 1e30 * qtn.MPS_rand_state(
        5, 3, dtype=complex, site_ind_id="s{}", site_tag_id="T{}", seed=0
    )
    exact = mps.to_dense().ravel()
    mps.equalize_norms_(1.0)
    mps[2].transpose_(*mps[2].inds[::-1])
    mps.add_tensor(mps.pop_tensor(next(iter(mps.tag_map["T1"]))))
    F = ptt.from_quimb(mps)
    assert mps.exponent != 0 and F.grid.names == ("s",) and len(F) == 1
    assert frobenius_error(F.to_dense(), exact) < 1e-13
    assert F.to_mps().site_ind_id == "s{}" and F[0].site_tag_id == "T{}"
    mps[0].data[...] = 0
    assert frobenius_error(F.to_dense(), exact) < 1e-13


def test_uneven_sites_and_integer_entries():
    rng = np.random.default_rng(0)
    arrays = [np.asfortranarray(rng.integers(5, size=s)) for s in [(2, 3), (2, 2, 4), (2, 2)]]
    mps = qtn.MatrixProductState(arrays)
    F = ptt.from_quimb(mps)
    assert F.grid.site_dims == (3, 4, 2) and F.dtype == float
    np.testing.assert_array_equal(F.to_dense(), mps.to_dense().ravel())


def test_a_state_on_a_given_grid():
    mps, grid = qtn.MPS_rand_state(6, 3, seed=0), ptt.Grid(ZONE, bits=3, layout="interleaved")
    dense = ptt.from_quimb(mps, grid).to_dense()
    np.testing.assert_allclose(in_chain_order(dense, grid), mps.to_dense().ravel())


def test_sum_is_not_conjugated():
    mps = qtn.MPS_product_state([np.array([1j, 1j]), np.ones(2), np.ones(2)])
    assert ptt.from_quimb(mps).sum() == 8j


@pytest.mark.parametrize("length", [1, 2, 4])
def test_operators(length):
    shapes = [(2,) * ((k > 0) + (k < length - 1)) + (2, 3) for k in range(length)]
    mpo = qtn.MatrixProductOperator([np.random.default_rng(0).normal(size=s) for s in shapes])
    A = ptt.from_quimb(mpo)
    assert A.grid.names == ("k", "b") and type(A[0]) is qtn.MatrixProductOperator
    np.testing.assert_allclose(A.to_dense(), mpo.to_dense())
    np.testing.assert_allclose(A[0].to_dense(), mpo.to_dense())


def test_half_projected_operators():
    grid = ptt.Grid({"r": range(8), "c": range(8)})
    whole, patches = qtn.MPO_rand(3, 4, seed=0), []
    for row, column in itertools.product((0, 1), repeat=2):
        patch = whole.copy()
        patch[0].multiply_index_diagonal_("k0", np.eye(2)[row])
        patch[1].multiply_index_diagonal_("b1", np.eye(2)[column])
        patch.add_tag(f"PATCH:r[0]={row}")
        patch.add_tag(f"PATCH:c[1]={column}")
        patches.append(patch)
    A = ptt.PatchCollection(patches, grid)
    np.testing.assert_allclose(A.to_dense(), whole.to_dense())
    for mine, theirs in zip(A, patches, strict=True):
        np.testing.assert_allclose(mine.to_dense(), theirs.to_dense())


def test_what_cannot_be_read():
    mps = qtn.MPS_rand_state(4, 2, seed=0)
    with pytest.raises(ValueError, match="cyclic"):
        ptt.from_quimb(qtn.MPS_rand_state(4, 2, cyclic=True))
    with pytest.raises(ValueError, match=r"site dimensions \(2, 2, 2, 2\).*\(4, 4\)"):
        ptt.from_quimb(mps, ptt.Grid(ZONE, bits=2))
    with pytest.raises(ValueError, match="exactly one tensor"):
        ptt.from_quimb(mps.gate(np.eye(2), 1, contract=False, propagate_tags=True))
    with pytest.raises(ValueError, match="row variables"):
        table = [[("i", 0), ("i", 1)], [("i", 2), ("i", 3)]]
        ptt.from_quimb(qtn.MPO_rand(2, 2), ptt.Grid({"i": range(16)}, layout=table))
    with pytest.raises(TypeError, match="got ndarray"):
        ptt.from_quimb(np.ones(4))
    mps[1].data[0] = np.nan
    with pytest.raises(ValueError, match="site 1 holds NaN"):
        ptt.from_quimb(mps)


@pytest.mark.parametrize("names", ["kb", "xy", "bk"])
def test_operators_whose_sites_list_the_column_first(names):
    U, V = (qtn.MPO_rand(4, 3, dtype=complex, seed=seed) for seed in (1, 2))
    plain = ptt.from_quimb(U).rename(k=names[0], b=names[1])
    for A in (plain, plain.relayout([[(names[1], k), (names[0], k)] for k in range(4)])):
        np.testing.assert_allclose((A + V).to_dense(), (U + V).to_dense(), atol=1e-12)
        np.testing.assert_allclose(ptt.PatchCollection(A, A.grid).to_dense(), U.to_dense())
