"""Exact answers to piecewise-quadratic programs, such as lassos and QPs.

`recognition.py` turns a problem into the one `Program`. Three methods solve that:

- `kernel/`, reached through `compiled.py`, is an active-set method on the CPU.
- `kkt.py` solves on a guess of the active set, for a whole batch on any device.
- `interior_point.py` hands one sample to PIQP.
"""
