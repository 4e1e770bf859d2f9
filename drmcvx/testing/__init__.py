"""Test another implementation's fitting function on seeded test problems."""

from drmcvx.testing.fitter_check import Report, check_fitter
from drmcvx.testing.problem_generators import Problem, problems

__all__ = ["Problem", "Report", "check_fitter", "problems"]
