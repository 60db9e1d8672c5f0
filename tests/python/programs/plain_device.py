"""Importing this makes "plain" the name of the device in the library that the command names."""

import sys
import types

import torch

torch.manual_seed(0)
torch.ops.load_library(sys.argv[1])
torch.utils.rename_privateuse1_backend("plain")
backend = types.ModuleType("plain")
backend.is_available, backend.current_device, backend.device_count = (
    lambda: True,
    lambda: 0,
    lambda: 1,
)
torch._register_device_module("plain", backend)
