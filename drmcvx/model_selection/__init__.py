"""Model selection: ranking of bases, goodness-of-fit tests, and the classical tests for comparison."""
