// What the kernels see of a call. Null pointers are absent or unwanted.
//
// Time is cut into chunks, as in cpu/tables/tables.h. An *item* is one chunk of one row. Our own
// arrays of states are (items, channels, width), with zeros from N up to the width.
#pragma once

#include "lagssm/problem.h"

namespace lagssm::cuda {

/// At N = 64, chunks this long make the states half the size of the signal.
inline constexpr int kChunkLevels = 7;
inline constexpr int kChunk = 1 << kChunkLevels;

/// Threads read and write this many neighbours at a time, and widths are multiples of it.
inline constexpr int kPiece = 8;

struct Chunking {
  Problem problem;
  int width;
  unsigned chunks;  ///< in a row

  LAGSSM_HOST_DEVICE int64_t items() const { return problem.batch * chunks; }

  LAGSSM_HOST_DEVICE int64_t state_offset(int64_t item, int64_t channel) const {
    return (item * problem.channels + channel) * width;
  }

  /// How many of a row's samples are in `count` chunks from `first` on.
  LAGSSM_HOST_DEVICE int64_t samples_in(int64_t row, int64_t first, int64_t count) const {
    const int64_t rest = problem.length_of(row) - first * kChunk;
    return rest < 0 ? 0 : rest < count * kChunk ? rest : count * kChunk;
  }

  /// How many of a row's samples are in its last chunk: from 1 to kChunk, or 0 for an empty row.
  LAGSSM_HOST_DEVICE int tail_of(int64_t row) const {
    return static_cast<int>((problem.length_of(row) - 1) % kChunk + 1);
  }
};

/// Which sample is at each position of a chunk. Positions outside a row read as zero.
enum class Order : uint8_t {
  forward,
  flipped,       ///< each chunk backwards
  from_end,      ///< the whole row backwards
  tail,          ///< the one chunk that ends with the row, but only its last chunk's samples
  flipped_tail,  ///< that backwards. Writing adds to what is there.
};

/// A signal has the kernel's own dtype, or beside float32 a half type.
enum class Io : uint8_t { own, half, bfloat16 };

struct Samples {
  void* data = nullptr;
  int64_t batch_stride = 0;
  int64_t time_stride = 0;
  int64_t channel_stride = 0;
  Io io = Io::own;
  Order order = Order::forward;
};

/// Contiguous (items, channels, size), where size is N or the width.
template <typename T>
struct Vectors {
  T* data = nullptr;
  int size = 0;
};

/// kChunk rows of `width` numbers, for each channel or each timescale.
template <typename T>
struct RowTable {
  const T* data;
  int64_t stride;
  bool is_by_group;

  LAGSSM_HOST_DEVICE const T* of(const Problem& problem, int64_t channel) const {
    return data + (is_by_group ? problem.group_of(channel) : channel) * stride;
  }
};

/// What depends on A and B alone. It is built in float64, and rounded once.
template <typename T>
struct Tables {
  int size;
  int width;
  int levels;
  int parts;  ///< blocks that share the comparing of one timescale

  double* precise_powers;     ///< A^(2^level): (groups, levels, N, N)
  double* precise_responses;  ///< A^j B: (groups, kChunk, N)
  T* powers;     ///< less their diagonals, then transposed: (groups, levels, 2, width, width)
  T* diagonals;  ///< ones and zeros, since near the identity float32 holds only the difference
  T* responses;  ///< (groups, kChunk, width)
  int* changed;  ///< (groups, parts)

  LAGSSM_HOST_DEVICE T* power(int64_t group, int level, bool transposed) const {
    return powers + ((group * levels + level) * 2 + (transposed ? 1 : 0)) * width * width;
  }
  LAGSSM_HOST_DEVICE T* diagonal(int64_t group, int level) const {
    return diagonals + (group * levels + level) * width;
  }
  LAGSSM_HOST_DEVICE T* response(int64_t group, int lag) const {
    return responses + (group * kChunk + lag) * width;
  }
};

}  // namespace lagssm::cuda
