"""The default: local Jump GPs averaged over their boundaries. See docs/method.md.

`solvers` fit one side's GP, and `search` finds the sides and boundaries. Neither needs gradients in
X, so both work in NumPy. `predict` evaluates what they found in torch, on the test points' device.
"""
