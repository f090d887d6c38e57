"""Run the benchmarks on one thread, one after another, and print their tables.

Usage: python benchmarks/run.py [name ...]

Without a name, the standard set runs. It compares with peers, and takes about 20 minutes.
"""

import argparse
import warnings

import applications
import arrays
import calculus
import chains
import eigenvalues
import evolution
import formulas
import habits
import interpolation
import loops
import matrices
import operations
import parallel
import pointwise
import products
import reliability
import solving
import transforms
import tuning
from functions import green, random_peaks, zone
from threadpoolctl import threadpool_info, threadpool_limits

import patchtt as ptt

STANDARD = {
    "speed": interpolation.speed,
    "evaluation": interpolation.evaluation,
    "genz": habits.genz,
    "chern": reliability.chern,
    "loops": loops.small_trains,
    "transforms": transforms.small_transforms,
    "derivatives": calculus.derivatives,
    "reciprocal": formulas.reciprocal,
    "small": products.small,
    "matrix": products.matrix,
    "poisson": solving.poisson,
    "solve-seemps": solving.against_seemps,
    "oscillator": eigenvalues.oscillator,
    "solve-vertices": solving.bethe_salpeter,
    "thermal": solving.thermal,
}
#: Comparisons with peers that take several minutes each.
LARGE = {
    "elementwise": products.elementwise,
    "fine-poisson": solving.fine_poisson,
    "hydrogen": eigenvalues.hydrogen,
    "arrays": arrays.against_arrays,
    "evolve": evolution.against_peers,
    "paper": applications.paper,
    "sparse-ir": applications.against_sparse_ir,
    "hubbard": applications.hubbard_loop,
    "vertices-quimb": applications.vertices_by_quimb,
}
#: True errors, against exact values.
ACCURACY = {
    "functions": reliability.functions,
    "lines": reliability.lines,
    "isolated": reliability.isolated,
    "every-point": interpolation.every_point,
    "formulas": formulas.random_formulas,
    "chains": chains.reports,
    "narrow": pointwise.narrow,
}
#: What a user gains or pays by choosing another option or call.
CHOICES = {
    "auto": tuning.auto,
    "expensive": tuning.expensive,
    "symmetries": habits.symmetries,
    "contract": pointwise.contract,
    "dyson": operations.dyson_steps,
    "inverse": matrices.inverse,
    "patched": applications.patched,
    "solve-patches": solving.patches,
    "evolve-patches": evolution.patches,
    "parallel": parallel.parallel,
    "start": operations.start,
}
BENCHMARKS = STANDARD | LARGE | ACCURACY | CHOICES


def compile_kernels():
    """Compilation is excluded from all times."""
    for factor in (1j, 1):
        F = ptt.interpolate(lambda *k, c=factor: c * green(0.1)(*k), zone(12), max_bond=None)
    F(0.0, 0.0)
    ptt.interpolate(random_peaks, zone(4), expensive=True)
    for small in (F.compress(rtol=1e-2), 1j * F.compress(rtol=1e-2)):
        len(small * small + small)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or STANDARD
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}")
    warnings.filterwarnings("ignore", message=".*kahypar.*")
    with threadpool_limits(1):
        compile_kernels()
        print("BLAS threads:", sorted({pool["num_threads"] for pool in threadpool_info()}))
        for name in names:
            BENCHMARKS[name]()


if __name__ == "__main__":
    main()
