#include "lagssm/cpu/partitioned/workload.h"

#include <cmath>

namespace lagssm::cpu {
namespace {

constexpr double kPerPiece = 4000;  // allocations and calls

constexpr double kPerMultiplyAdd = 1.55;

// Instructions to move one vector between a signal and a buffer.
double copying(int64_t channels, int64_t lanes, bool channels_inner) {
  if (channels < lanes) return 5 * real(lanes / channels * channels);
  return channels_inner ? 10 : 40;
}

Column priced(Column column, const Problem& problem, const TapProfile& taps, const Job& job) {
  const Extent extent{problem.length, column.reach, column.bundles, job.lanes * job.value_bytes};
  if (job.outputs) column.outputs = partition_for_outputs(extent);
  if (job.outputs && job.gradient) {
    const std::optional<Partition> fused = partition_for_gradient(extent, column.outputs);
    column.is_fused = fused.has_value();
    if (fused) column.gradient = *fused;
  }
  if (job.gradient && !column.is_fused) column.gradient = partition_for_gradient(extent);

  const double tap = kPerMultiplyAdd * taps.cost() * real(column.channels) / real(job.lanes) +
                     copying(column.channels, job.lanes, false) / 2;
  const double passes = job.outputs && job.gradient ? 2 : 1;
  const double signals = column.is_fused ? 3 : 2 * passes;
  column.setup = column.outputs.setup + column.gradient.setup +
                 passes * (kPerPiece + tap * real(column.reach));
  column.cost =
      real(column.bundles) *
      (column.outputs.cost + column.gradient.cost +
       signals * copying(column.channels, job.lanes, job.channels_inner) * real(problem.length));
  if (job.last_state) column.cost += tap * real(problem.batch * column.reach);
  return column;
}

}  // namespace

Workload::Workload(const Problem& problem, const TapProfile& taps, const Job& job)
    : batch_(problem.batch), lanes_(job.lanes) {
  columns_.reserve(ceil_div(problem.own_count(), lanes_));
  for (int64_t first = problem.own.begin; first < problem.own_end(); first += lanes_) {
    const int64_t channels = std::min(lanes_, problem.own_end() - first);
    int64_t reach = 1;
    for (int64_t h = first; h < first + channels && reach < problem.length;
         h = problem.first_channel(problem.group_of(h) + 1))
      reach = std::max(reach, std::min(taps.reach(h), problem.length));
    const bool is_alike =
        !columns_.empty() && columns_.back().reach == reach && columns_.back().channels == channels;
    columns_.push_back(is_alike
                           ? columns_.back()
                           : priced({first, channels, reach, ceil_div(batch_, lanes_ / channels)},
                                    problem, taps, job));
    columns_.back().channel = first;
    cost_ += columns_.back().setup + columns_.back().cost;
  }
  share_out(problem.threads);
}

// Columns whose taps die away cost less, so shares are equal in cost and not in rows.
void Workload::share_out(const Threads& threads) {
  int64_t bundles = 0;
  for (const Column& column : columns_) bundles += column.bundles;
  const int64_t count = std::min(workers_for(threads, cost_ * 8), bundles);
  places_.push_back({0, 0});
  double before = 0;
  for (size_t i = 0; i < columns_.size(); ++i) {
    const Column& column = columns_[i];
    const double after = before + column.setup + column.cost;
    const int64_t first_sharer = workers();
    while (workers() + 1 < count) {
      const double goal = cost_ * static_cast<double>(workers() + 1) / static_cast<double>(count);
      if (goal > after) break;
      const double share = std::clamp((goal - before - column.setup / 2) / column.cost, 0.0, 1.0);
      places_.push_back({i, std::llround(share * static_cast<double>(column.bundles))});
    }
    parts_ = std::max(parts_, workers() - first_sharer + 1);
    before = after;
  }
  places_.push_back({columns_.size(), 0});
}

}  // namespace lagssm::cpu
