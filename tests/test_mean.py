"""JumpMean under GPyTorch's own test cases."""

import unittest

import torch
from gpytorch.test.base_mean_test_case import BaseMeanTestCase

from gpytorch_jump import JumpMean, LinearBoundary
from tests.examples import Wavy


class TestMeanContract(BaseMeanTestCase, unittest.TestCase):
    def create_mean(self):
        return JumpMean(Wavy())


class TestBatchedMeanContract(BaseMeanTestCase, unittest.TestCase):
    batch_shape = torch.Size([3])

    def create_mean(self):
        return JumpMean(LinearBoundary(1, active_dims=[0], batch_shape=self.batch_shape))
