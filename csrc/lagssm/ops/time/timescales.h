// Learned timescales: from continuous-time A and B to the matrices of a step, in ATen, for
// what the CPU's kernels do not serve.
#pragma once

#include "lagssm/ops/call.h"

namespace lagssm::ops {

/// expm(dt[g] M) for each g, in float64: (G, N, N). Differentiable.
at::Tensor flow(const at::Tensor& M, const at::Tensor& dt);

/// The same from products alone, for runtimes that have no matrix exponential.
at::Tensor flow_by_squaring(const at::Tensor& M, const at::Tensor& dt);

/// A (G, N, N) and B (G, N) for the steps `dt` (G,), in float64. Differentiable.
template <decltype(flow)* exponential = flow>
TensorPair exponentiate(const at::Tensor& generator, const at::Tensor& impulse,
                        const at::Tensor& dt, std::string_view name);

/// The same on carriers (G,), in cycles a sample, with the state laid out as Memory::discretize
/// says.
TensorPair exponentiate_on_carriers(const at::Tensor& generator, const at::Tensor& impulse,
                                    const at::Tensor& dt, const at::Tensor& carrier, Hold hold);

/// A call with Dynamics::timescales, as one with `matrices`.
Call with_matrices(Call call, const TensorPair& matrices);

/// The same with matrices that `form` computes from the call. Differentiable.
Call with_matrices(const Call& call, decltype(exponentiate<>)* form = exponentiate<>);

}  // namespace lagssm::ops
