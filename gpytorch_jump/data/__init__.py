"""From the user's table, through BoTorch's transforms, to the arrays that inference reads."""
