"""Adaptive patching of an operation's result, within one error budget.

`approximate.py` has the steps. The package uses these words:

- A *contract* says which errors are bounded: that in the Frobenius norm alone, or pointwise the
  largest, the mean and the root mean square (`norms.py`). It has nothing to do with a contraction.
- A *size* is the norms of a function, or of an error, in the sense of the contract.
- A region's *share* is its claim on the budget, and its *allowance* the error that follows from
  that once its size is known (`share.py`).
- A *kernel* computes a train for one region. That is a *fine* train if it uses only a part of the
  allowance and is truncated afterwards, and a *final* one if the kernel has spent all of it.
- *Noise* is rounding error that a train has taken over from terms larger than itself. The *floor*
  is the size of all its rounding errors, below which no error is reported.
"""
