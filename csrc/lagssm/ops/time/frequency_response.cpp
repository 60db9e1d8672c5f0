#include "lagssm/ops/time/frequency_response.h"

#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include <numbers>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/keys.h"
#include "lagssm/ops/support/plain.h"
#include "lagssm/problem.h"

namespace lagssm::ops {
namespace {

// The steady state under a tone, for each of the phasors exp(-2 pi i f): (N, K).
at::Tensor steady_states(const at::Tensor& delays, const at::Tensor& A, const at::Tensor& B) {
  constexpr int64_t kMostEntries = 1 << 21;  // of the matrices that are solved together
  const at::Tensor identity = at::eye(B.size(0), A.options());
  std::vector<at::Tensor> parts;
  for (const at::Tensor& some : delays.split(std::max<int64_t>(kMostEntries / A.numel(), 1))) {
    const at::Tensor pushes = B.to(some.dtype()).unsqueeze(1).expand({some.size(0), -1, 1});
    parts.push_back(at::linalg_solve(identity - some.view({-1, 1, 1}) * A, pushes).squeeze(2));
  }
  return at::cat(parts).t();
}

}  // namespace

at::Tensor frequency_response(const at::Tensor& frequencies, const at::Tensor& A,
                              const at::Tensor& B, const at::Tensor& C, const at::Tensor& D,
                              const OptionalTensor& C_reverse) {
  LAGSSM_CHECK_VALUE(frequencies.dim() == 1 && !frequencies.is_complex(),
                     "frequencies must be real, with one dimension, got ",
                     frequencies.scalar_type(), " of shape ", frequencies.sizes());
  if (is_plain(frequencies)) {
    const at::Tensor wrong = frequencies.masked_select(frequencies.abs().le(0.5).logical_not());
    LAGSSM_CHECK_VALUE(wrong.numel() == 0,
                       "frequencies must be from -0.5 to 0.5 cycles a sample, got ",
                       wrong[0].item<double>(), ". Divide those in Hz by the sample rate");
  }
  const auto precise = [&](const at::Tensor& tensor) {
    return tensor.to(A.device()).to(at::kDouble);
  };
  const at::Tensor angles = precise(frequencies) * (-2 * std::numbers::pi);
  const at::Tensor delays = at::complex(angles.cos(), angles.sin());
  const Problem layout{.channels = C.size(0), .groups = A.size(0)};
  std::vector<at::Tensor> responses;
  for (int64_t g = 0; g < layout.groups; ++g) {
    const at::Tensor states = steady_states(delays, precise(A[g]), precise(B[g]));
    const auto read = [&](const at::Tensor& readout) {
      const at::Tensor own = readout.slice(0, layout.first_channel(g), layout.first_channel(g + 1));
      return precise(own).to(at::kComplexDouble).matmul(states);
    };
    responses.push_back(C_reverse ? read(C) + read(*C_reverse).conj() : read(C));
  }
  const at::ScalarType type =
      C.scalar_type() == at::kDouble ? at::kComplexDouble : at::kComplexFloat;
  return (at::cat(responses) + precise(D).unsqueeze(1)).to(type).to(C.device());
}

TORCH_LIBRARY_FRAGMENT(lagssm, library) {
  register_composite(library, "_frequency_response", &frequency_response);
}

}  // namespace lagssm::ops
