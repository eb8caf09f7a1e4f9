"""Derivatives of a solve to tolerance, with a bound on their error.

A program of moderate size has exact ones, from its conditions on the active set (`active_set.py`).
For any other problem, `differentiable.py` wraps the loop from outside, and supplies the stages of
`autodiff/error_control.py` from one of two forms of the equation:

- `sparse.py`: the optimality conditions, written with a prox. The method of multipliers, with a
  huge penalty and Newton's method inside, gives better points, and QDLDL preconditions.
- `conditions.py`: one more iteration changes nothing. The solver gives better points, at a
  hundredth of the tolerance each time.

Equalities that are dependent up to float32's rounding get the last form (`dependence.py`), since
the other would resolve that rounding. All run in float64. A user's float32 callable has its
operands promoted (`autodiff/promotion.py`).
"""
