// Rows far shorter than a block, such as the pieces between frequent resets. They are convolved
// directly, at their own length.
#pragma once

#include <optional>

#include "lagssm/cpu/partitioned/taps.h"
#include "lagssm/cpu/support/arguments.h"

namespace lagssm::cpu {

/// Writes `args.y` if it is wanted. Returns the gradient of the taps if `args.weights` are given.
template <typename T>
std::optional<TapRows<T>> convolve_short_rows(const Problem& problem, const Sequences& rows,
                                              const TapRows<T>& taps, const Forward<T>& args) {
  const LanePrimitives<T>& simd = primitives<T>().by_lane;
  const int64_t each = problem.length * simd.lanes;
  const auto buffers = Buffer<T>::zeros(5 * each);
  T* const lane_taps = buffers.data();
  T* const gradient = buffers + each;
  T* const inputs = buffers + 2 * each;
  T* const outputs = buffers + 3 * each;
  T* const weights = buffers + 4 * each;
  taps.to_lanes(0, problem.length, lane_taps);
  const LaneView<const T> u(problem, args.u);
  const LaneView<const T> weight_view(problem, args.weights);
  const LaneView<T> y(problem, args.y);
  const int64_t together = simd.lanes / rows.channels;
  for (int64_t row = rows.row, end = rows.row + rows.rows; row < end; row += together) {
    const Sequences own{rows.channel, rows.channels, row, std::min(together, end - row)};
    const int64_t length = problem.longest_of(row, own.rows);
    if (length == 0) continue;
    ShortConvolution<T> job{length, u.read(own, 0, length, inputs), lane_taps,
                            y.writable(own, 0, length, outputs)};
    if (args.weights.data) job.weights = weight_view.read(own, 0, length, weights);
    job.grad_taps = gradient;
    simd.convolve_short(job);
    if (job.out.data == outputs) y.store(own, 0, length, outputs);
  }
  if (args.weights.data == nullptr) return std::nullopt;
  TapRows<T> result(rows.channels, taps.lags());
  result.from_lanes(0, problem.length, {gradient, simd.lanes});
  return result;
}

}  // namespace lagssm::cpu
