"""The simulated GPU keeps CUDA's rules, and counts what it should."""

import numpy as np
import pytest
import torch

from simulated_device import simulated_gpu

BREACHES = {
    "adding": lambda values: values + torch.ones(3),
    "joining": lambda values: torch.cat([values, torch.ones(3)]),
    "writing to the host": lambda values: torch.zeros(()).add_(values[0]),
    "indexing the host": lambda values: torch.ones(3)[values.long()],
    "selecting by the host": lambda values: values.index_select(0, torch.arange(2)),
    "numpy": lambda values: values[:2].numpy(),
    "asarray": np.asarray,
    "the host's generator": lambda values: torch.rand(3, device="cuda", generator=torch.Generator()),
    "the device's generator": lambda values: torch.rand(3, generator=torch.Generator("cuda")),
    "integer products": lambda values: values.long() @ values.long(),
    "no kernel": lambda values: torch.histogram(values, 2),
}


@pytest.mark.parametrize("breach", BREACHES)
def test_what_cuda_refuses_is_refused(breach):
    with simulated_gpu() as gpu, pytest.raises((RuntimeError, TypeError)):
        BREACHES[breach](torch.ones(3, device="cuda"))
    assert gpu.refusals == 1


def test_results_and_gradients_stay_on_the_device():
    with simulated_gpu():
        values = torch.arange(3.0).to("cuda").requires_grad_()
        (gradient,) = torch.autograd.grad((values[torch.arange(2)] * torch.tensor(2.0)).square().sum(), values)
        assert gradient.is_cuda and gradient.new_zeros(1).device.type == "cuda"
        assert not torch.zeros_like(gradient, device="cpu").is_cuda
        assert gradient.cpu().numpy().tolist() == [0, 8, 0]


@pytest.mark.parametrize("inference_mode", [False, True])
def test_launches_reads_and_uploads_are_counted(inference_mode):
    with simulated_gpu() as gpu, torch.inference_mode(inference_mode):
        values = torch.tensor([1.0, -2.0], device="cuda")  # an upload
        positive = values[:, None].T[0] > 0  # a launch: views are free
        float(values[positive].sum())  # two launches and two reads
        torch.ones(2).exp()
    assert (gpu.launches, gpu.reads, gpu.uploads) == (3, 2, 1)
    assert __file__ in gpu.busiest("read")[0][0]


def test_the_devices_generator_has_its_own_stream():
    with simulated_gpu():
        on_host = torch.rand(1, generator=torch.Generator().manual_seed(1))
        on_gpu = torch.rand(1, device="cuda", generator=torch.Generator("cuda").manual_seed(1))
        assert on_host != on_gpu.cpu()


def test_memory_is_freed_and_can_run_out():
    with simulated_gpu(memory_bytes=1000) as gpu:
        for _ in range(3):
            torch.zeros(100, dtype=torch.float64, device="cuda")
        with pytest.raises(torch.OutOfMemoryError):
            torch.zeros(200, dtype=torch.float64, device="cuda")
    assert gpu.peak_bytes == 800
