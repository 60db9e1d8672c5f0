// A strictly causal convolution, whose cost does not depend on N. Each lane of a vector holds one
// channel, so the default layout needs no shuffle.
//
// Time is cut into blocks of Q. Modulo x^Q - i, one complex transform of size Q serves a real block
// padded to 2Q. With X[s] and K[p] the transforms of the blocks of the signal and of the taps,
// earlier blocks give block t the real part of the inverse of
//
//   sum over s < t of H[t - s] X[s],     H[p] = K[p] - i K[p - 1]
//
// What a block gives itself is the same problem again, until blocks are short enough to convolve
// directly. No output is ever computed from a later input.
#include <optional>

#include "lagssm/cpu/algorithms.h"
#include "lagssm/cpu/partitioned/pipeline.h"
#include "lagssm/cpu/partitioned/short_rows.h"
#include "lagssm/cpu/partitioned/workload.h"

namespace lagssm::cpu {
namespace {

template <typename T>
struct PartitionedWorker {
  void run(int64_t task, const ReadoutSums<T>& sums) const {
    workload.for_each_piece(task, [&](const ChannelVector& vector, const Sequences& rows) {
      if (problem.length <= kShortRow) {
        const auto gradient = convolve_short_rows(problem, rows, taps_of(vector), args);
        return gradient ? learn(vector, *gradient, sums) : void();
      }
      const bool learns = args.weights.data != nullptr;
      if (args.y.data) pass(vector, rows, vector.outputs, true, learns && vector.is_fused, sums);
      if (learns && !vector.is_fused) pass(vector, rows, vector.gradient, false, true, sums);
    });
  }

  void pass(const ChannelVector& vector, const Sequences& rows, const Partition& partition,
            bool convolves, bool correlates, const ReadoutSums<T>& sums) const {
    std::optional<Convolver<T>> convolver;
    std::optional<Correlator<T>> correlator;
    if (convolves) convolver.emplace(problem, partition, taps_of(vector), args.y);
    if (correlates) correlator.emplace(problem, partition, args.weights);
    Pipeline<T>(problem, partition, args.u, convolves ? &*convolver : nullptr,
                correlates ? &*correlator : nullptr)
        .run(rows);
    if (correlator) learn(vector, correlator->finish(vector.channels, vector.reach), sums);
  }

  void learn(const ChannelVector& vector, const TapRows<T>& gradient,
             const ReadoutSums<T>& sums) const {
    taps.learn(vector.channel, gradient, sums);
    for (int64_t h = 0; sums.D && h < vector.channels; ++h)
      sums.D[vector.channel + h] += *gradient.at(h).data;
  }

  TapRows<T> taps_of(const ChannelVector& vector) const {
    TapRows<T> rows(vector.channels, vector.reach);
    taps.write(vector.channel, rows);
    for (int64_t h = 0; args.D && h < vector.channels; ++h)
      *rows.at(h).data += args.D[vector.channel + h];
    return rows;
  }

  const Problem& problem;
  const Workload& workload;
  const Taps<T>& taps;
  const Forward<T>& args;
};

}  // namespace

template <typename T>
void partitioned_forward(const Problem& problem, const Taps<T>& taps, const Forward<T>& args) {
  const Workload workload(problem, taps,
                          {.outputs = args.y.data != nullptr,
                           .gradient = args.weights.data != nullptr,
                           .channels_inner = args.u.channel_stride == 1,
                           .lanes = primitives<T>().by_lane.lanes,
                           .value_bytes = sizeof(T)});
  const auto slopes = Buffer<T>::zeros(args.grad_log_dt ? problem.channels : 0);
  drive<T>(problem, workload.schedule(), {args.grad_C, args.grad_D, slopes.data()},
           [&](int64_t) { return PartitionedWorker<T>{problem, workload, taps, args}; });
  for (int64_t h = 0; h < slopes.size(); ++h) args.grad_log_dt[problem.group_of(h)] += slopes[h];
}

template void partitioned_forward(const Problem&, const Taps<float>&, const Forward<float>&);
template void partitioned_forward(const Problem&, const Taps<double>&, const Forward<double>&);

}  // namespace lagssm::cpu
