#pragma once

#include "lagssm/cpu/chunked/readout.h"
#include "lagssm/cpu/support/tiling.h"

namespace lagssm::cpu {

/// The readouts of the channels that a worker has in hand, and their gradients.
template <typename T>
struct ChannelBlock {
  ChannelBlock(const Tiling& tiling, const TableSet<T>& tables, bool reads, bool learns)
      : problem(tiling.problem), tables(tables) {
    for (int64_t h = 0; reads && h < tiling.channels; ++h) {
      readouts.emplace_back(tables[0]->width, tables[0]->chunk);
      if (learns) gradients.emplace_back(tables[0]->width, tables[0]->chunk);
    }
  }

  const Tables<T>& tables_of(int64_t channel) const { return *tables[problem.group_of(channel)]; }

  void build(const Tile& tile, const T* C, const T* D) {
    for (int64_t h = 0; !readouts.empty() && h < tile.channels; ++h) {
      const int64_t channel = tile.channel + h;
      readouts[h].build(tables_of(channel), C + channel * problem.size, D ? D[channel] : 0);
    }
  }

  /// `shared(group)` gives the gradients of a timescale's tables, or null.
  template <typename Shared>
  void finish(const Tile& tile, const ReadoutSums<T>& sums, const Shared& shared) {
    for (int64_t h = 0; !gradients.empty() && h < tile.channels; ++h) {
      const int64_t channel = tile.channel + h;
      gradients[h].finish(tables_of(channel), readouts[h], shifted(sums.C, channel * problem.size),
                          shifted(sums.D, channel), shared(problem.group_of(channel)));
    }
  }

  const Problem& problem;
  const TableSet<T>& tables;
  std::vector<Readout<T>> readouts;
  std::vector<ReadoutGradient<T>> gradients;
};

}  // namespace lagssm::cpu
