import pytest
import torch

import lagssm_torch as lag


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    """Every test that takes this runs on a GPU too, where there is one."""
    if request.param == "cuda" and not (torch.cuda.is_available() and lag.build_info().cuda):
        pytest.skip("needs a GPU and a CUDA build")
    return request.param


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
