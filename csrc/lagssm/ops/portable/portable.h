// The operators in plain ATen, which every transform, device and exporter understands.
#pragma once

#include <functional>

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// The chunked algorithm. Only its tables use float64, and they are built on the CPU if the device
/// has none.
Results portable(const Call& call);

/// The same without a matrix exponential or an FFT, which ONNX's exporter cannot write.
Results portable_for_onnx(const Call& call);

/// What the portable form needs of constant A and B, rounded to `dtype`, so that an exported graph
/// has no float64. `length` is the signal's, if it is fixed.
///
/// The first is (levels, G, N + 1, N): each A^(2^level) less the ones in its last row, transposed.
/// With no length, it ends where the powers fade. The second is (G, chunk, N): each A^j B.
TensorPair exported_tables(const at::Tensor& A, const at::Tensor& B, at::ScalarType dtype,
                           std::optional<int64_t> length);

/// Their part for Dynamics::kernel, on a call that has been checked.
at::Tensor portable_convolve(const Call& call, bool may_use_fft);

/// And for Dynamics::decays, with up to kBernsteinStates states. It computes in float64.
Results portable_steps(const Call& given);

/// A loop in float64, a sample at a time. It defines what the other forms compute.
Results reference(const Call& call);

/// HiPPO-LegS's G, as a tensor.
at::Tensor legs_generator(int64_t size, const at::TensorOptions& options);

/// A checked call with Direction::backward: flips its signals, runs `forward`, and flips back.
Results by_flipping(const std::function<Results(const Call&)>& forward, const Call& call);

}  // namespace lagssm::ops
