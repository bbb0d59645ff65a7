"""Linear algebra on maps of pytrees: products, spectra, and dense and banded factors."""
