"""Triton kernels. `kernels.gpu` and `kernels.dispatch` decide when they run.

Triton's interpreter, which tests them, differs from compiled code in these ways:

- A float argument is rounded to float32. So constants come in tensors, or as `constexpr` operands
  of arithmetic, which take the type of the other operand.
- An integer argument of 1 is compiled as a Python constant, which has no methods.
- Programs run at once. So no kernel reads what another of its programs writes.

In both, `%` keeps the sign of the dividend, and `minimum` and `maximum` may drop a NaN.
"""
