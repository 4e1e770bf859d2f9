"""Checks for input that can be parsed but would give a wrong answer. `check_policy` lists their kinds."""
