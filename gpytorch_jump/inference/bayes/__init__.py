"""The default: local Jump GPs averaged over their boundaries. See docs/method.md.

The searches (surface, gate, proposals, tree) need no gradients and run in NumPy. What they find is
evaluated in torch (patch, engine), on the device of the test points.
"""
