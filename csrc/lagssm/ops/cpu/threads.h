#pragma once

#include "lagssm/problem.h"

namespace lagssm::ops {

/// As many of torch's threads as torch.set_num_threads allows: one, inside a parallel region.
Threads torch_threads();

}  // namespace lagssm::ops
