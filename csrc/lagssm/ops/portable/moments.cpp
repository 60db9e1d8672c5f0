// LegS with a step for each sample, in plain ATen. Its moments m[k], the means of the past under
// (k + 1) z^k, each follow a recurrence of their own:
//
//   m'[k] = u + exp(-(k + 1) d) (m[k] - u)
//
// The way back to the Legendre state loses up to five digits, so this takes float64.
#include <ATen/Functions.h>
#include <ATen/TensorOperators.h>

#include "lagssm/ops/checks.h"
#include "lagssm/ops/portable/portable.h"
#include "lagssm/ops/portable/shapes.h"
#include "lagssm/ops/support/devices.h"
#include "lagssm/ops/support/indices.h"
#include "lagssm/ops/time/steps.h"

namespace lagssm::ops {
namespace {

// What a row of moments is multiplied by to give a Legendre state, or the inverse.
at::Tensor moment_matrix(int size, bool is_inverse, const at::TensorOptions& options) {
  // From whole numbers, since a tracer can take no table of constants, and an exporter no cumprod.
  const auto matrix = [&](const auto& entry) {
    std::vector<at::Tensor> entries(int64_t{size} * size);
    for (int i = 0; i < size * size; ++i)
      entries[i] = at::full({}, std::llround(entry(i / size, i % size)), options.dtype(at::kLong));
    return at::stack(entries).view({size, size}).to(at::kDouble);
  };
  const auto f = [](int n) { return std::tgamma(n + 1); };
  const at::Tensor n = at::arange(size, options);
  const at::Tensor norms = (2 * n + 1).sqrt();
  if (!is_inverse) {
    return norms / (n + 1).unsqueeze(1) * matrix([&](int k, int m) {
             return k > m ? 0 : std::pow(-1, m - k) * f(m + k) / (f(m - k) * f(k) * f(k));
           });
  }
  return norms.unsqueeze(1) * matrix([&](int m, int k) { return m > k ? 0 : f(k) / f(k - m); }) /
         matrix([&](int m, int k) { return f(k + m + 1) / f(k + 1); });
}

// x[t] = pushes[t] + keeps[t] x[t - 1], where keeps[0] is 0. Each x takes in the one 1, 2, 4, ...
// samples before it. No size changes, so one graph serves every length.
at::Tensor scan_by_doubling(at::Tensor keeps, at::Tensor pushes) {
  constexpr int64_t kLongest = int64_t{1} << 30;  // 8 GB for each moment of a sequence
  const c10::SymInt count = pushes.sym_size(1);
  const at::Tensor time = at::arange(at::Scalar(count), pushes.options().dtype(at::kLong));
  for (int64_t gap = 1; gap < kLongest && !TORCH_STATICALLY_KNOWN_TRUE(count.sym_le(gap));
       gap *= 2) {
    const at::Tensor source = (time - gap).clamp_min(0);
    // Not a plain product, which would carry a NaN across a reset.
    pushes = pushes + keeps * at::where(keeps == 0, 0, pushes.index_select(1, source));
    keeps = keeps * keeps.index_select(1, source);
  }
  return pushes;
}

}  // namespace

Results portable_steps(const Call& given) {
  const auto fixed = [](const c10::SymInt& size) { return size.guard_int(__FILE__, __LINE__); };
  const auto size = static_cast<int>(fixed(given.state_size()));
  LAGSSM_CHECK(size <= kBernsteinStates, "with steps, the portable form takes up to ",
               kBernsteinStates, " states, got ", size);
  if (!has_float64(given.u.device())) return by_way_of_the_cpu(portable, given);
  if (given.direction == Direction::backward) return by_flipping(portable, given);
  const c10::impl::ExcludeDispatchKeyGuard no_autocast(c10::autocast_dispatch_keyset);
  const Call call = with_plain_decays(given);
  const at::Device device = call.u.device();
  const at::Tensor within =
      call.lengths.defined() ? within_lengths(call.u, call.lengths).unsqueeze(2) : at::Tensor();
  const auto cleared = [&](const at::Tensor& values) {
    return within.defined() ? at::where(values.dim() == 4 ? within.unsqueeze(3) : within, values, 0)
                            : values;
  };
  const at::Tensor u = cleared(call.u).to(at::kDouble);
  // Where the checks cannot read values, as in an exported graph, a negative step must still show.
  const at::Tensor decays =
      cleared(at::where(call.decays < 0, NAN, call.decays))
          .to(at::kDouble)
          .index_select(
              2, group_of_channels(fixed(u.sym_size(2)), fixed(call.decays.sym_size(2)), device));
  const at::Tensor exponents = decays.unsqueeze(3) * -at::arange(1, size + 1, u.options());
  at::Tensor keeps = exponents.exp();
  const at::Tensor pushes = -exponents.expm1() * u.unsqueeze(3);
  if (call.resets.defined()) {
    const at::Tensor resets = call.resets.unsqueeze(2);
    keeps =
        at::where((within.defined() ? resets.logical_and(within) : resets).unsqueeze(3), 0, keeps);
  }
  const at::Tensor zeros = u.new_zeros_symint({u.sym_size(0), 1, u.sym_size(2), size});
  const auto times = [](const at::Tensor& rows, const at::Tensor& matrix) {
    return (rows.unsqueeze(-1) * matrix).sum(-2);
  };
  const at::Tensor initial =
      call.state.defined()
          ? times(call.state.to(at::kDouble), moment_matrix(size, true, u.options())).unsqueeze(1)
          : zeros;
  const at::Tensor moments =
      scan_by_doubling(at::cat({zeros, keeps}, 1), at::cat({initial, pushes}, 1));

  const at::Tensor to_legendre = moment_matrix(size, false, u.options());
  const at::Tensor after = moments.index_select(
      1, at::arange(at::Scalar(u.sym_size(1)), u.options().dtype(at::kLong)) + 1);
  Results results;
  if (call.request == Request::states)
    results.states = compact(cleared(times(after, to_legendre)).to(call.state_type()));
  if (call.wants_last_state())
    results.state = compact(times(moments.select(1, -1), to_legendre).to(call.state_type()));
  if (!call.wants_outputs()) return results;
  at::Tensor y = (after * times(call.C.to(at::kDouble), to_legendre.t())).sum(3);
  if (call.D.defined()) y = y + call.D.to(at::kDouble) * u;
  results.y = at::zeros_like(call.u) + cleared(y).to(call.u.dtype());  // in the layout of u
  return results;
}

}  // namespace lagssm::ops
