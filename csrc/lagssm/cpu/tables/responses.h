// What it takes to list one timescale's impulse response, a chunk of Q taps at a time:
//
//   k[Q b + j] = (C P^b) . (A^j B)        P = A^Q
#pragma once

#include <vector>

#include "lagssm/cpu/support/buffer.h"

namespace lagssm::cpu {

template <typename T>
struct Responses {
  /// Builds in float64 and rounds once. It looks `horizon` samples ahead for `reach`.
  Responses(const double* A, const double* B, int64_t size, int64_t horizon);

  int64_t bytes() const {
    return (impulses.size() + power.size()) * static_cast<int64_t>(sizeof(T));
  }

  int64_t size;
  int64_t width;  ///< size, padded to whole vectors with zeros
  int64_t chunk;
  bool triangular;
  Buffer<T> impulses;  ///< A^j B as columns: (width, chunk)
  Buffer<T> power;     ///< P less `diagonal`, as in Power
  Buffer<T> diagonal;

  /// From this lag on, what is left of each state's response is below the rounding error of its
  /// first chunk, whatever C is, and so is what is left of an initial state. At least the horizon
  /// if that does not happen before.
  int64_t reach;

  /// False if the powers of A grow. The rounding error of late taps would swamp early outputs.
  bool bounded() const { return reach > 0; }
};

/// One per timescale.
template <typename T>
using ResponseSet = std::vector<std::shared_ptr<const Responses<T>>>;

}  // namespace lagssm::cpu
