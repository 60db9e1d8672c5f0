// The vectors of channels in a call, what each costs, and which worker takes which of their rows.
#pragma once

#include <bit>
#include <cmath>

#include "lagssm/cpu/partitioned/partition.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// The channels that share a SIMD vector, and how they are convolved.
struct ChannelVector {
  int64_t channel;
  int64_t channels;
  int64_t reach;     ///< the taps that count
  int64_t row_sets;  ///< how many times the batch fills the vector
  Partition outputs{};
  Partition gradient{};
  bool is_fused = false;  ///< the gradient is taken in the pass for the outputs
  double setup = 0;       ///< instructions that each worker which takes any of it must spend
  double cost = 0;        ///< and those for all of its rows
};

struct Job {
  bool outputs;
  bool gradient;
  bool channels_inner;
  int64_t lanes;
  int64_t value_bytes;
  bool has_kept_taps = false;  ///< so listing them costs nothing
};

/// Instructions to move one vector with so many channels between a signal and a buffer.
inline double copying(const Problem& problem, int64_t channels, const Job& job) {
  if (!job.channels_inner) return 40;
  if (channels == job.lanes) return 10;
  const int64_t rows = std::min(problem.batch, job.lanes / channels);
  const bool shuffles = channels == problem.channels && std::has_single_bit<uint64_t>(channels);
  return 10 +
         (shuffles ? 8 * real(std::countr_zero<uint64_t>(job.lanes / channels)) : 6 * real(rows));
}

class Workload {
 public:
  Workload(const Problem& problem, const TapProfile& taps, const Job& job)
      : batch_(problem.batch), lanes_(job.lanes) {
    const TapCosts costs = job.has_kept_taps ? TapCosts{} : taps.costs();
    vectors_.reserve(ceil_div(problem.own_count(), lanes_));
    for (int64_t first = problem.own.begin; first < problem.own_end(); first += lanes_) {
      const int64_t channels = std::min(lanes_, problem.own_end() - first);
      int64_t reach = 1;
      for (int64_t h = first; h < first + channels && reach < problem.length;
           h = problem.first_channel(problem.group_of(h) + 1))
        reach = std::max(reach, std::min(taps.reach(h), problem.length));
      const bool is_alike = !vectors_.empty() && vectors_.back().reach == reach &&
                            vectors_.back().channels == channels;
      vectors_.push_back(is_alike
                             ? vectors_.back()
                             : priced({first, channels, reach, ceil_div(batch_, lanes_ / channels)},
                                      problem, costs, job));
      vectors_.back().channel = first;
      cost_ += vectors_.back().setup + vectors_.back().cost;
    }
    share_out(problem.threads);
  }

  const std::vector<ChannelVector>& vectors() const { return vectors_; }

  /// One task for each worker.
  Schedule schedule() const { return {workers(), workers(), parts_}; }

  /// Calls body(vector, rows) for a worker's share.
  template <typename Body>
  void for_each_piece(int64_t worker, const Body& body) const {
    const Place begin = places_[worker];
    const Place end = places_[worker + 1];
    for (size_t i = begin.vector; i <= end.vector && i < vectors_.size(); ++i) {
      const ChannelVector& vector = vectors_[i];
      const int64_t together = lanes_ / vector.channels;
      const int64_t first = i == begin.vector ? begin.row_set * together : 0;
      const int64_t last = i == end.vector ? std::min(end.row_set * together, batch_) : batch_;
      if (first < last)
        body(vector, Sequences{vector.channel, vector.channels, first, last - first});
    }
  }

 private:
  struct Place {
    size_t vector;
    int64_t row_set;
  };

  static constexpr double kPerPiece = 4000;  // allocations and calls
  static constexpr double kPerTapCopy = 20;
  static constexpr double kPerShortRow = 80;
  static constexpr double kPerMultiplyAdd = 1.55;

  static ChannelVector priced(ChannelVector vector, const Problem& problem, const TapCosts& taps,
                              const Job& job) {
    const Extent extent{problem.length, vector.reach, vector.row_sets, job.lanes * job.value_bytes};
    const bool is_short = problem.length <= kShortRow;
    if (is_short) {
      vector.is_fused = job.gradient;
      vector.outputs.cost =
          kPerShortRow + real(problem.length * problem.length) * (job.gradient ? 2 : 1);
    } else if (job.outputs) {
      vector.outputs = partition_for_outputs(extent);
    }
    if (!is_short && job.outputs && job.gradient) {
      const std::optional<Partition> fused = partition_for_gradient(extent, vector.outputs);
      vector.is_fused = fused.has_value();
      if (fused) vector.gradient = *fused;
    }
    if (job.gradient && !vector.is_fused) vector.gradient = partition_for_gradient(extent);

    const double product = kPerMultiplyAdd * real(vector.channels) / real(job.lanes);
    const double tap = product * taps.tap + kPerTapCopy;
    const double passes = job.outputs && job.gradient ? 2 : 1;
    const double signals = vector.is_fused ? 3 : 2 * passes;
    vector.setup = vector.outputs.setup + vector.gradient.setup +
                   passes * (kPerPiece + product * taps.channel + tap * real(vector.reach));
    vector.cost = real(vector.row_sets) *
                  (vector.outputs.cost + vector.gradient.cost +
                   signals * copying(problem, vector.channels, job) * real(problem.length));
    return vector;
  }

  int64_t workers() const { return std::ssize(places_) - 1; }

  // Vectors whose taps die away cost less, so shares are equal in cost and not in rows.
  void share_out(const Threads& threads) {
    int64_t row_sets = 0;
    for (const ChannelVector& vector : vectors_) row_sets += vector.row_sets;
    const int64_t count = std::min(workers_for(threads, cost_ * 8), row_sets);
    places_.push_back({0, 0});
    double before = 0;
    for (size_t i = 0; i < vectors_.size(); ++i) {
      const ChannelVector& vector = vectors_[i];
      const double after = before + vector.setup + vector.cost;
      const int64_t first_sharer = workers();
      while (workers() + 1 < count) {
        const double goal = cost_ * static_cast<double>(workers() + 1) / static_cast<double>(count);
        if (goal > after) break;
        const double share = std::clamp((goal - before - vector.setup / 2) / vector.cost, 0.0, 1.0);
        places_.push_back({i, std::llround(share * static_cast<double>(vector.row_sets))});
      }
      parts_ = std::max(parts_, workers() - first_sharer + 1);
      before = after;
    }
    places_.push_back({vectors_.size(), 0});
  }

  int64_t batch_;
  int64_t lanes_;
  std::vector<ChannelVector> vectors_;
  std::vector<Place> places_;  // where each worker starts, and where the last ends
  int64_t parts_ = 1;
  double cost_ = 0;
};

}  // namespace lagssm::cpu
