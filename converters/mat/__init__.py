"""MATLAB files. Both versions are written here, in pieces, since SciPy and hdf5storage need all values in memory."""
