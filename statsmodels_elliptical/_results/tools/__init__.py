"""Handing a fit to other packages."""
