#include "lagssm/cpu/partitioned/partitioned.h"

#include <optional>

#include "lagssm/cpu/partitioned/pipeline.h"
#include "lagssm/cpu/partitioned/workload.h"

namespace lagssm::cpu {
namespace {

template <typename T>
struct PartitionedWorker {
  void run(int64_t task, const ReadoutSums<T>& sums) const {
    workload.for_each_piece(task, [&](const Column& column, const Bundle& rows) {
      if (args.final) taps.encode(rows, args.u, args.final);
      const bool learns = args.weights.data != nullptr;
      if (args.y.data) pass(column, rows, column.outputs, true, learns && column.is_fused, sums);
      if (learns && !column.is_fused) pass(column, rows, column.gradient, false, true, sums);
    });
  }

  void pass(const Column& column, const Bundle& rows, const Partition& partition, bool convolves,
            bool correlates, const ReadoutSums<T>& sums) const {
    std::optional<Convolver<T>> convolver;
    std::optional<Correlator<T>> correlator;
    if (convolves) convolver.emplace(problem, partition, taps_of(column), args.y);
    if (correlates) correlator.emplace(problem, partition, args.weights);
    Pipeline<T>(problem, partition, args.u, convolves ? &*convolver : nullptr,
                correlates ? &*correlator : nullptr)
        .run(rows);
    if (!correlator) return;
    const TapRows<T> gradient = correlator->finish(column.channels, column.reach);
    taps.learn(column.channel, gradient, sums);
    for (int64_t h = 0; sums.D && h < column.channels; ++h)
      sums.D[column.channel + h] += *gradient.at(h).data;
  }

  TapRows<T> taps_of(const Column& column) const {
    TapRows<T> rows(column.channels, column.reach);
    taps.write(column.channel, rows);
    for (int64_t h = 0; args.D && h < column.channels; ++h)
      *rows.at(h).data += args.D[column.channel + h];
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
                           .last_state = args.final != nullptr,
                           .channels_inner = args.u.channel_stride == 1,
                           .lanes = primitives<T>().by_lane.lanes,
                           .value_bytes = sizeof(T)});
  const auto slopes = Buffer<T>::zeros(args.grad_decays ? problem.channels : 0);
  drive<T>(problem, workload.schedule(), {args.grad_C, args.grad_D, slopes.data()},
           [&](int64_t) { return PartitionedWorker<T>{problem, workload, taps, args}; });
  for (int64_t h = 0; h < slopes.size(); ++h) args.grad_decays[problem.group_of(h)] += slopes[h];
}

template void partitioned_forward(const Problem&, const Taps<float>&, const Forward<float>&);
template void partitioned_forward(const Problem&, const Taps<double>&, const Forward<double>&);

}  // namespace lagssm::cpu
