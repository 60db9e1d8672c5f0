#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// The chunked algorithm in plain ATen, which every transform, device and exporter understands.
/// Only its tables use float64, and they are built on the CPU if the device has none.
Results portable(const Call& call);

/// The same without a matrix exponential or an FFT, which ONNX's exporter cannot write.
Results portable_for_onnx(const Call& call);

}  // namespace lagssm::ops
