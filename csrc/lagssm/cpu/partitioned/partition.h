// Where to cut time, by a model of the instructions for one vector of samples.
#pragma once

#include <optional>

#include "lagssm/problem.h"

namespace lagssm::cpu {

constexpr double real(int64_t count) { return static_cast<double>(count); }

/// Rows of up to this length are not cut into blocks: see short_rows.h.
inline constexpr int64_t kShortRow = 16;

struct Extent {
  int64_t length;
  int64_t reach;  ///< the taps that count, at most `length`
  int64_t rows;   ///< that share the taps
  int64_t vector_bytes;
};

struct Partition {
  int64_t block = 0;  ///< the size of the first level's blocks; a single one is convolved directly
  int64_t lags = 0;   ///< how many earlier blocks of the first level reach a block
  int64_t at_once = 0;  ///< how many of them are taken at a time; the last `lags` are then kept
  double cost = 0;      ///< of one row
  double setup = 0;     ///< of the taps' spectra

  double total(const Extent& extent) const { return setup + real(extent.rows) * cost; }
};

/// The size of the blocks that a block is cut into, or 0 if it is convolved directly.
int64_t inner_block(int64_t block);

Partition partition_for_outputs(const Extent& extent);

/// The taps' gradient need not be causal, so it has one level.
Partition partition_for_gradient(const Extent& extent);

/// The gradient in the pass for those outputs, unless their spectra together are too many.
std::optional<Partition> partition_for_gradient(const Extent& extent, const Partition& outputs);

}  // namespace lagssm::cpu
