#pragma once

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// The operands as autocast would pass them on, if it is on. For work that starts above its key.
Operands under_autocast(const Operands& operands);

}  // namespace lagssm::ops
