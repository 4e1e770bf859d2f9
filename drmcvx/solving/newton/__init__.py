"""Newton's method, the independent check on the conic engines: on one data set, or on many at once.

There are two iteration loops. engine.py solves one problem, with a bracketing line search and every safeguard
of the certificate. ascent.py solves a batch by backtracking, with Newton steps in batch.py and BFGS steps in
newton/warm_start.py. None can replace another. These figures are for normal samples, the basis (x, x**2), and
CPU time:

- On 200 data sets of 3 samples of 100, engine.py takes 21 times as long as batch.py.
- On the 45 pairs of 10 samples of 1,000, engine.py from the same warm start takes 10 times as long as
  newton/warm_start.py.
- With one value of 1,000 among 3 samples of 100, batch.py certifies 8 of 40 data sets, and engine.py all 40.
"""
