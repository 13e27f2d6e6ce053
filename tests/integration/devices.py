"""The devices that tests run on."""

import pytest
import torch

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch has no GPU")
DEVICES = ["cpu", pytest.param("cuda", marks=NEEDS_GPU)]
