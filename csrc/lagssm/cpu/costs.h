// What each algorithm would spend on a call, for the plan to compare.
// The constants are in rates.h.
#pragma once

#include "lagssm/cpu/partitioned/workload.h"
#include "lagssm/cpu/plan.h"

namespace lagssm::cpu {

/// A plan, and the instructions that its busiest thread would run.
struct Offer {
  Plan plan;
  double time;
};

struct ChannelOffer {
  Channels channels;
  double time;
};

class Costs {
 public:
  Costs(const Problem& problem, const Needs& needs);

  /// For any algorithm but the partitioned one, whose cost differs from channel to channel.
  Offer offer(Algorithm algorithm) const;

  /// The chunk with which the chunked algorithm is cheapest.
  int64_t best_chunk() const { return chunk_; }

  /// An offer for each vector of channels.
  std::vector<ChannelOffer> partitioned(const TapProfile& taps) const;

  /// Whether it would be quicker if the taps died at once, which is known without building tables.
  bool partitioned_could_beat(double time) const;

 private:
  Pass pass() const;
  Job job() const;
  double on_threads(double instructions, int64_t tasks) const;
  double products(double multiply_adds) const;
  double building(int64_t chunk) const;
  double tables(int64_t chunk) const;
  double powering(int64_t rows) const;
  double carrying(int64_t rows, int64_t length, int64_t chunk) const;
  double readout(int64_t chunk) const;
  double transposing(int64_t length) const;
  double chunked(int64_t rows, int64_t length, int64_t chunk) const;
  int64_t cheapest_chunk() const;
  bool short_chunks_drift() const;
  Offer direct() const;
  double in_lanes(const Problem& rows) const;
  double few_samples() const;
  Offer segmented(Algorithm inner) const;
  double partitioned(const ChannelVector& vector, const TapCosts& taps) const;

  const Problem& problem_;
  const Needs& needs_;
  int64_t width_;
  double power_;  // multiply-adds to apply a power of A to one state
  int64_t chunk_;
};

}  // namespace lagssm::cpu
