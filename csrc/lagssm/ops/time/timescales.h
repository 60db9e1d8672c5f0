// What the Python and LibTorch modules share for timescales that are learned or that vary.
#pragma once

#include "lagssm/ops/operands.h"

namespace lagssm::ops {

/// A (G, N, N) and B (G, N) for a memory with A = expm(dt G), differentiable in `dt` (G,).
TensorPair exponentiate(const at::Tensor& generator, const at::Tensor& impulse,
                        const at::Tensor& dt, std::string_view hold);

/// `steps` (batch, length), checked against `u`, in float64 and with zeros past each row's end.
at::Tensor checked_steps(const at::Tensor& steps, const at::Tensor& u,
                         const OptionalTensor& lengths);

/// What the legs_ operators take for those steps: (batch, length, G).
at::Tensor decays_of(const at::Tensor& steps, const at::Tensor& u, const OptionalTensor& lengths,
                     const at::Tensor& dt, double rate);

/// The recurrence with its own matrices for each sample: A is (K, G, N, N), B is (K, G, N),
/// and `choice` (batch, length) picks among the K. Each stretch of equal choices is one call.
Results run_in_stretches(const Operands& operands, const at::Tensor& choice, Request request);

/// (batch, length): how many samples precede each one, in a stream that has seen `start`.
at::Tensor sample_counts(const at::Tensor& u, const OptionalTensor& state,
                         const OptionalTensor& start);

/// The decays that make the legs_ operators the warp s / t: ln((k + 1) / k) after k samples.
at::Tensor scaled_decays(const at::Tensor& counts);

}  // namespace lagssm::ops
