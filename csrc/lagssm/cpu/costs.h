// What each algorithm would spend on a call, for the plan to compare.
#pragma once

#include <algorithm>
#include <bit>

#include "lagssm/cpu/partitioned/workload.h"
#include "lagssm/cpu/plan.h"
#include "lagssm/cpu/support/parallel.h"
#include "lagssm/cpu/tables/tables.h"

namespace lagssm::cpu {

/// In multiply-adds for one channel, unless a member says otherwise.
class Costs {
 public:
  Costs(const Problem& problem, const Needs& needs)
      : problem_(problem),
        needs_(needs),
        batch_(static_cast<double>(problem.batch)),
        width_(round_up(problem.size, kPad)),
        power_(needs.triangular ? half_square(width_)
                                : static_cast<double>(width_ * problem.size)) {}

  double chunked(int64_t chunk) const {
    const double reading = static_cast<double>(ceil_div(problem_.length, chunk)) *
                           (half_square(chunk) + static_cast<double>(chunk * problem_.size));
    return batch_ * (carrying(chunk) + reading) +
           kReadoutPenalty * static_cast<double>(chunk) * power_;
  }

  double direct() const {
    return batch_ * half_square(round_up(problem_.length, kPad)) +
           (batch_ + 1) * carrying(direct_chunk());
  }

  bool direct_wins() const {
    return needs_.outputs && problem_.length <= kLongestDirect && direct() < chunked(best_chunk());
  }

  /// What runs the channels that the partitioned algorithm does not take.
  Algorithm rival_algorithm() const {
    return needs_.at_rest && direct_wins() ? Algorithm::direct : Algorithm::chunked;
  }

  Workload partitioned(const TapProfile& taps) const {
    return {problem_,
            taps,
            {true, needs_.backward, needs_.last_state, needs_.channels_inner, needs_.lanes,
             needs_.value_bytes}};
  }

  /// The instructions for one channel that the partitioned algorithm must beat, on so many threads.
  double rival(int64_t threads) const {
    const double samples = batch_ * static_cast<double>(problem_.length);
    const double products =
        rival_algorithm() == Algorithm::direct ? direct() : chunked(best_chunk());
    const double forward =
        (kInstructions * products + samples * (needs_.channels_inner ? kTransposing : 0)) /
        static_cast<double>(needs_.lanes);
    const double own = forward * (needs_.backward ? kBackward : 1);
    const int64_t shared_by =
        std::min(workers_for(problem_.threads,
                             own * static_cast<double>(problem_.channels * needs_.lanes) / 2),
                 problem_.batch * problem_.channels);
    return own * static_cast<double>(threads) / static_cast<double>(std::max(threads, shared_by));
  }

  bool partitioned_could_win() const {
    const Workload best = partitioned(BriefTaps(width_));
    return best.cost() < rival(best.schedule().workers) * static_cast<double>(problem_.channels);
  }

  int64_t best_chunk() const {
    if (!needs_.outputs) return encoding_chunk();
    int64_t best = kPad;
    for (int64_t chunk = 2 * kPad; chunk <= kLargestChunk; chunk *= 2) {
      if (chunked(chunk) < chunked(best)) best = chunk;
    }
    return best;
  }

  int64_t direct_chunk() const {
    return std::min(static_cast<int64_t>(std::bit_ceil<uint64_t>(round_up(problem_.length, kPad))),
                    width_ > kDirectChunk ? kLargestChunk : kDirectChunk);
  }

  /// How many threads one long signal is worth.
  int64_t workers() const {
    return workers_for(problem_.threads, static_cast<double>(problem_.length * width_));
  }

 private:
  static constexpr int64_t kLargestChunk = 256;
  static constexpr int64_t kDirectChunk = 64;
  static constexpr int64_t kLongestDirect = 2048;
  static constexpr double kChunkOverhead = 1500;  // loads, stores and calls around its products
  static constexpr double kReadoutPenalty = 1.7;  // O takes thin tiles, and then a transpose
  static constexpr double kInstructions = 1.2;    // for each vector of multiply-adds
  static constexpr double kTransposing = 45;  // instructions for a vector of samples, in and out
  static constexpr double kBackward = 1.65;   // of forward; a state adds as much to both sides

  // Taps that die at once: the best case for the partitioned algorithm.
  struct BriefTaps : TapProfile {
    explicit BriefTaps(int64_t width) : width(width) {}
    int64_t reach(int64_t /*channel*/) const override { return kDirectChunk; }
    double cost() const override { return 1.5 * static_cast<double>(width); }

    int64_t width;
  };

  static double half_square(int64_t side) { return static_cast<double>(side * (side + kPad)) / 2; }

  // A longer chunk only saves on P, until W outgrows the cache or the signal.
  int64_t encoding_chunk() const {
    const int64_t least = width_ >= kLargeState ? kLargestChunk : kDirectChunk;
    const int64_t wanted = std::max(problem_.length / 4, std::min(problem_.length, least));
    return std::clamp(static_cast<int64_t>(std::bit_floor<uint64_t>(wanted)), kPad, kLargestChunk);
  }

  double carrying(int64_t chunk) const {
    return static_cast<double>(ceil_div(problem_.length, chunk)) *
           (static_cast<double>(chunk * width_) + power_ + kChunkOverhead);
  }

  const Problem& problem_;
  const Needs& needs_;
  double batch_;
  int64_t width_;
  double power_;
};

}  // namespace lagssm::cpu
