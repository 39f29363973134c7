"""The reader of saved formats 1 to 4. It is frozen: it changes only to follow the live classes.

Format 1 kept the typical lengthscales and amplitude in ``state``, and format 2 in a Matérn kernel.
Format 3 has the kernel of main effects and interactions, and the values that a user gave it.
Format 4 adds the rotation of the inputs. In all four, a pickle names the classes of its day.
"""
