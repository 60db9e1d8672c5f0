// Which calls our kernels serve, and what runs the others.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// Whether the user has turned the CUDA kernels off, with LAGSSM_CUDA_PORTABLE.
bool is_cuda_portable();

/// Whether this build has kernels for the call on its device, backward included.
bool has_kernels(const Call& call);

/// Runs a call that has none. Differentiable.
Results without_kernels(const Call& call);

/// For torch.func, forward-mode AD and double backward, which must see each ATen call.
Results in_plain_aten(const Call& call);

}  // namespace lagssm::ops
