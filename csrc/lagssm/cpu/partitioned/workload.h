// The vectors of channels in a call, what each costs, and which worker takes which of their rows.
#pragma once

#include "lagssm/cpu/partitioned/bundle.h"
#include "lagssm/cpu/partitioned/taps.h"

namespace lagssm::cpu {

/// The channels that share a vector.
struct Column {
  int64_t channel;
  int64_t channels;
  int64_t reach;
  int64_t bundles;
  Partition outputs{};
  Partition gradient{};
  bool is_fused = false;  ///< the gradient is taken in the pass for the outputs
  double setup = 0;       ///< instructions that each worker which takes any of it must spend
  double cost = 0;        ///< and those for all of its rows
};

struct Job {
  bool outputs;
  bool gradient;
  bool last_state;
  bool channels_inner;
  int64_t lanes;
  int64_t value_bytes;
};

class Workload {
 public:
  Workload(const Problem& problem, const TapProfile& taps, const Job& job);

  const std::vector<Column>& columns() const { return columns_; }

  /// One task for each worker.
  Schedule schedule() const { return {workers(), workers(), parts_}; }

  /// The instructions in all, roughly.
  double cost() const { return cost_; }

  /// Calls body(column, rows) for a worker's share.
  template <typename Body>
  void for_each_piece(int64_t worker, const Body& body) const {
    const Place begin = places_[worker];
    const Place end = places_[worker + 1];
    for (size_t i = begin.column; i <= end.column && i < columns_.size(); ++i) {
      const Column& column = columns_[i];
      const int64_t together = lanes_ / column.channels;
      const int64_t first = i == begin.column ? begin.bundle * together : 0;
      const int64_t last = i == end.column ? std::min(end.bundle * together, batch_) : batch_;
      if (first < last) body(column, Bundle{column.channel, column.channels, first, last - first});
    }
  }

 private:
  struct Place {
    size_t column;
    int64_t bundle;
  };

  int64_t workers() const { return std::ssize(places_) - 1; }
  void share_out(const Threads& threads);

  int64_t batch_;
  int64_t lanes_;
  std::vector<Column> columns_;
  std::vector<Place> places_;  // where each worker starts, and where the last ends
  int64_t parts_ = 1;
  double cost_ = 0;
};

}  // namespace lagssm::cpu
