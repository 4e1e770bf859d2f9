"""Readers for data files and for files of estimates. Every data format is converted to a `Table`."""
