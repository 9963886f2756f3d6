"""Readers of users' files: text, tables, workbooks, problem and sweep files, and logs."""
