#pragma once

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// The chunked algorithm in plain ATen, which every transform, device and exporter understands.
/// Only its tables use float64, and they are built on the CPU if the device has none.
Results portable(const Operands& x, Request request);

}  // namespace lagssm::ops
