"""The subset of MATLAB that case files use, parsed and evaluated without `eval`."""
