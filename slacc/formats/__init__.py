"""Readers and writers for the file formats, with one module for each format.

Start at `registry.read_record`, which chooses the reader for a file. Every reader returns a
`record.Record`.
"""
