#pragma once

#include "lagssm/cpu/partitioned/partition.h"
#include "lagssm/cpu/support/lanes.h"

namespace lagssm::cpu {

/// The consecutive blocks of time that are worked on together, for the sequences of one vector.
struct BlockRange {
  Sequences sequences{};
  int64_t time = 0;
  int64_t samples = 0;  ///< of its longest row
  int64_t blocks = 0;
  int64_t history = 0;  ///< earlier blocks whose spectra are at hand
  int64_t kept = 0;     ///< the next range's history

  /// The samples of a block that must be worked on.
  int64_t length_of(int64_t block, int64_t size) const {
    return round_up(std::min(size, samples - block * size), kLeastBlock);
  }
};

/// Cuts `rows` into ranges. They may be more than one vector holds.
inline std::vector<BlockRange> ranges_of(const Problem& problem, const Sequences& rows,
                                         int64_t lanes, const Partition& partition) {
  std::vector<BlockRange> ranges;
  const int64_t block = partition.block;
  const int64_t together = lanes / rows.channels;
  const int64_t sets = ceil_div(rows.rows, together);
  // Neighbouring vectors can share cache lines, so each starts at a different row, and two threads
  // seldom write the same lines at once.
  const int64_t first = sets * rows.channel / problem.channels;
  for (int64_t set = first; set < first + sets; ++set) {
    const int64_t offset = set % sets * together;
    const Sequences sequences{rows.channel, rows.channels, rows.row + offset,
                              std::min(together, rows.rows - offset)};
    const int64_t length = problem.longest_of(sequences.row, sequences.rows);
    for (int64_t time = 0, history = 0; time < length; time += partition.at_once * block) {
      const int64_t samples = std::min(partition.at_once * block, length - time);
      const int64_t blocks = ceil_div(samples, block);
      const int64_t kept = time + samples < length ? std::min(history + blocks, partition.lags) : 0;
      ranges.push_back({sequences, time, samples, blocks, history, kept});
      history = kept;
    }
  }
  return ranges;
}

}  // namespace lagssm::cpu
