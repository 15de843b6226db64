"""The command line interface. It only parses options and prints results."""
