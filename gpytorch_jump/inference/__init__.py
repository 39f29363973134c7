"""The ways of fitting the local models. Everything here works in scaled units and float64."""
