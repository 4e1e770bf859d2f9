"""The level and the power of tests, by simulation.

`study` is the entry point. `generators` and `clusters` draw the data sets, `prototype` validates the tests on
one fixed draw, `worker` and `model_tests` run them, and `results` holds the result.
"""
