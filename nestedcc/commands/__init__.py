"""The implementation of each command. The Python API and the command line both call these functions."""
