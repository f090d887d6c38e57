"""Run the benchmarks on one thread, one after another, and print their tables.

Usage: python benchmarks/run.py [name ...]
"""

import argparse
import warnings

import applications
import arrays
import calculus
import chains
import formulas
import growth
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

BENCHMARKS = {
    "accuracy": interpolation.accuracy,
    "speed": interpolation.speed,
    "evaluation": interpolation.evaluation,
    "every-point": interpolation.every_point,
    "functions": reliability.functions,
    "lines": reliability.lines,
    "isolated": reliability.isolated,
    "chern": reliability.chern,
    "auto": tuning.auto,
    "order": tuning.order,
    "seeds": tuning.seeds,
    "expensive": tuning.expensive,
    "symmetries": habits.symmetries,
    "outputs": habits.outputs,
    "genz": habits.genz,
    "substitutions": calculus.substitutions,
    "channels": calculus.channels,
    "derivatives": calculus.derivatives,
    "transforms": transforms.small_transforms,
    "hartree": transforms.padded_convolution,
    "poisson": solving.poisson,
    "solve-seemps": solving.against_seemps,
    "solve-patches": solving.patches,
    "solve-vertices": solving.bethe_salpeter,
    "formulas": formulas.random_formulas,
    "steps": formulas.steps,
    "loop": formulas.loop,
    "chains": chains.reports,
    "reciprocal": formulas.reciprocal,
    "inverse": matrices.inverse,
    "thermal": solving.thermal,
    "narrow": pointwise.narrow,
    "contract": pointwise.contract,
    "small": products.small,
    "elementwise": products.elementwise,
    "loops": loops.small_trains,
    "matrix": products.matrix,
    "paper": applications.paper,
    "sparse-ir": applications.against_sparse_ir,
    "vertices-quimb": applications.vertices_by_quimb,
    "patched": applications.patched,
    "operations": operations.operations,
    "threads": operations.threads,
    "arrays": arrays.against_arrays,
    "parallel": parallel.parallel,
    "growth": growth.growth,
    "dyson": operations.dyson_steps,
    "start": operations.start,
}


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
    names = parser.parse_args().names or BENCHMARKS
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
